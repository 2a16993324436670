#!/usr/bin/env bash
# Runs tests/windows on Windows' own Python and wheels, under Wine. .venv-windows keeps the downloads.
set -euo pipefail
cd "$(dirname "$0")/../.."
for program in wine x86_64-w64-mingw32-gcc micromamba; do
    command -v $program >/dev/null || { echo "This needs $program on the path." >&2; exit 2; }
done
home=$PWD/.venv-windows
python=$home/python
windows_path() { echo "Z:${1//\//\\}"; }

export WINEPREFIX=$home/wine WINEDEBUG=-all PYTHONPATH=
# NumPy needs Microsoft's C library, which lies beside python.exe, in place of Wine's.
export WINEDLLOVERRIDES="ucrtbase=n,b;mscoree,mshtml,winedbg.exe="
export WINEPATH="$(windows_path "$python");$(windows_path "$python/Library/bin")"
# Wine 8 cannot tell PyTorch's OpenMP about the processors.
export KMP_AFFINITY=disabled OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1
unset PYTHONDONTWRITEBYTECODE

if [ ! -e "$home/installed" ] || [ constraints.txt -nt "$home/installed" ]; then
    rm -rf "$home"
    micromamba create -qy --platform win-64 -p "$python" -c conda-forge python=3.11
    rm -rf "$python/lib" # Windows would take it for Lib
    # Unlike pip, uv can resolve the requirements as they are on another system.
    .venv/bin/python -m pip install -q --target "$home/uv" uv
    fetch=("$home/uv/bin/uv" pip install -q -c constraints.txt --python .venv/bin/python
        --python-platform x86_64-pc-windows-msvc --python-version 3.11 --target)
    "${fetch[@]}" "$home/whole" -r pyproject.toml --extra opcua --extra modbus --extra page pytest
    "${fetch[@]}" "$home/light" $(sed -n 's/^pip install --no-compile //p' docs/install.md)
    wineboot -i 2>/dev/null
    wine winecfg -v win10 2>/dev/null
    # Wheels that are written in Rust take their random numbers from a library that Wine 8 lacks.
    x86_64-w64-mingw32-gcc -shared tests/windows/random.c -ladvapi32 \
        -o "$WINEPREFIX/drive_c/windows/system32/bcryptprimitives.dll"
    touch "$home/installed"
fi

# The package as its wheel would have it.
rm -rf "$home/ours" "$home/work"
mkdir -p "$home/ours" "$home/work"
git ls-files -co --exclude-standard ddeepc | xargs cp --parents -t "$home/ours"
.venv/bin/python -c "
import pathlib, sys
from ddeepc.study.workspace.template import pack_template
pack_template(pathlib.Path(sys.argv[1]))" "$home/ours"
cp -r .venv/lib/*/site-packages/ddeepc-*.dist-info "$home/ours"
module() {
    x86_64-w64-mingw32-gcc -shared -O3 -fno-trapping-math -static-libgcc -DMS_WIN64 \
        -DPy_LIMITED_API=0x030B0000 -I"$python/include" -I"$home/light/numpy/_core/include" \
        -o "$home/ours/ddeepc/$1.pyd" "${@:2}" "$python/python3.dll"
}
module control/_kernel ddeepc/control/c/{module,avx2,avx512}.c
module identification/_sensitivity ddeepc/identification/c/sensitivity.c

# Two Pythons: one with everything, and one with the run-time install alone.
cp tests/windows/check_windows.py examples/heater.csv "$home/work"
printf 'import os, site; site.addsitedir(os.environ["DDEEPC_PACKAGES"])\n%s\n' \
    "$(windows_path "$home/ours")" >"$python/Lib/site-packages/ddeepc.pth"
.venv/bin/ddeepc init "$home/work/study" >/dev/null # there is no git for Windows here
git -C "$home/work/study" init -q
cd "$home/work"
DDEEPC_PACKAGES=$(windows_path "$home/whole") wine "$python/python.exe" -m pytest -q -c /dev/null \
    --rootdir . -p no:cacheprovider --basetemp tmp check_windows.py "$@" </dev/null 2>&1 | cat
