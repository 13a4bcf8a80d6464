#!/bin/sh
# Installs into /opt/macaqueprep from the checkout that holds this file. Both recipes run it.
# Usage: install.sh nmt|none
set -eu
source=$(cd "$(dirname "$0")/.." && pwd)
prefix=/opt/macaqueprep
umask 022

python3 -m venv "$prefix"
"$prefix/bin/pip" install --quiet --no-cache-dir --constraint "$source/requirements.lock" "$source"
"$prefix/bin/pip" uninstall --quiet --yes pip
# The scientific libraries' own tests.
for library in matplotlib nibabel nilearn numba pandas scipy skimage sklearn statsmodels; do
    find "$prefix"/lib/python*/site-packages -path "*/site-packages/$library/*" -type d -name tests \
        -prune -exec rm -rf {} +
done
# Isolated mode keeps out the host's PYTHONPATH and user packages, which Singularity lets in.
sed -i '1s/$/ -I/' "$prefix/bin/macaqueprep" "$prefix/bin/macaqueprep-tools"

"$prefix/bin/python3" -I "$source/containers/bake.py" "$1" "$source/containers/template"
chmod -R a+rX "$prefix"
