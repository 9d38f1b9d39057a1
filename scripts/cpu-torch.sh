#!/bin/sh
# Install PyTorch's CPU build with the given Python, if pip can find one. The tests need no GPU.
set -eu
[ "$(uname -s)" = Linux ] || exit 0 # elsewhere the plain build has no CUDA
"$1" -m pip show --quiet torch 2>/dev/null && exit 0

wanted="$(grep '^torch==' constraints.txt)+cpu"
"$1" -m pip install --quiet --disable-pip-version-check --no-compile --no-deps \
    ${TORCH_INDEX:+--index-url "$TORCH_INDEX"} "$wanted" 2>/dev/null && exit 0

if [ -n "${TORCH_INDEX:-}" ]; then
    echo "pip could not install $wanted from TORCH_INDEX." >&2
    exit 1
fi
cat >&2 <<'END'
pip found no CPU build of PyTorch, so the next step downloads its CUDA build: several gigabytes.
To avoid that, stop now and set TORCH_INDEX to the CPU index that PyTorch's install page gives.
END
