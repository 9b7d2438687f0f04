#!/usr/bin/env bash
# Installs nighres in an environment of its own, because it needs older NumPy and nibabel than
# laminarflow does. Usage: scripts/install-nighres.sh [FOLDER]   (default: .venv-nighres)
set -euo pipefail

target="${1:-.venv-nighres}"
python="${NIGHRES_BASE_PYTHON:-python3.11}"
constraints="${PIP_CONSTRAINT:-$(dirname "$0")/../docker/nighres-constraints.txt}"

fail() {
    echo "Cannot install nighres: $1" >&2
    exit 1
}

if [ -f "$target/installed" ]; then
    echo "nighres is already in $target"
    exit 0
fi
[ "$(uname -sm)" = "Linux x86_64" ] || fail "its only release on PyPI is built for Linux on x86-64."
command -v "$python" >/dev/null && "$python" -c "import sys; sys.exit(sys.version_info[:2] != (3, 11))" ||
    fail "it needs Python 3.11. Name one in NIGHRES_BASE_PYTHON."
[ -n "${JAVA_HOME:-}" ] || command -v java >/dev/null ||
    fail "it needs a JDK. On Debian or Ubuntu: apt-get install default-jdk-headless"
[ -f "$constraints" ] || fail "$constraints, which lists the versions to install, is missing."

"$python" -m venv "$target"
install() {
    env -u PIP_CONSTRAINT "$target/bin/python" -m pip install --quiet --disable-pip-version-check \
        --constraint "$constraints" "$@"
}
install numpy nibabel pandas psutil setuptools wheel
# nighres itself asks for a NumPy that is too old for this Python.
install --no-deps --no-build-isolation nighres

java_home="${JAVA_HOME:-$(dirname "$(dirname "$(readlink -f "$(command -v java)")")")}"
LD_LIBRARY_PATH="$java_home/lib:$java_home/lib/server" "$target/bin/python" -c "import nighres" ||
    fail "it does not load with the Java in $java_home. Name a JDK in JAVA_HOME."
touch "$target/installed"
echo "Installed nighres. If laminarflow does not run from this source folder, set"
echo "  LAMINARFLOW_NIGHRES_PYTHON=$(cd "$target" && pwd)/bin/python"
