#!/usr/bin/env bash
# Installs nighres in an environment of its own, because it needs older NumPy and nibabel than
# laminarflow does. Usage: scripts/install-nighres.sh [FOLDER]   (default: .venv-nighres)
set -euo pipefail

target="${1:-.venv-nighres}"
python="${NIGHRES_BASE_PYTHON:-python3.11}"

fail() {
    echo "Cannot install nighres: $1" >&2
    exit 1
}

if [ -f "$target/installed" ]; then
    echo "nighres is already in $target"
    exit 0
fi
[ "$(uname -sm)" = "Linux x86_64" ] || fail "its only release on PyPI is built for Linux on x86-64."
command -v "$python" >/dev/null || fail "it needs Python 3.11. Name one in NIGHRES_BASE_PYTHON."
[ -n "${JAVA_HOME:-}" ] || command -v java >/dev/null ||
    fail "it needs a JDK. On Debian or Ubuntu: apt-get install default-jdk-headless"

"$python" -m venv "$target"
"$target/bin/pip" install --quiet "numpy<1.24" "nibabel<4" "pandas<2.1" psutil "setuptools<70" wheel
"$target/bin/pip" install --quiet --no-deps --no-build-isolation nighres==1.2.0

java_home="${JAVA_HOME:-$(dirname "$(dirname "$(readlink -f "$(command -v java)")")")}"
LD_LIBRARY_PATH="$java_home/lib:$java_home/lib/server" "$target/bin/python" -c "import nighres"
touch "$target/installed"
echo "Installed nighres. Outside this folder, set"
echo "  LAMINARFLOW_NIGHRES_PYTHON=$(cd "$target" && pwd)/bin/python"
