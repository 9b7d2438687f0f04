"""Type aliases shared by the package."""

import os
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
FloatArray: TypeAlias = NDArray[Any]
IntArray: TypeAlias = NDArray[Any]
BoolArray: TypeAlias = NDArray[np.bool_]
PathLike: TypeAlias = str | os.PathLike[str]
PointMap: TypeAlias = Callable[[Array], Array]
"""Maps world points, shape (N, 3) in mm, from one space into another."""

__all__ = ["Array", "BoolArray", "FloatArray", "IntArray", "NDArray", "PathLike", "PointMap"]
