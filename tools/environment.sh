# Sourced by tools/run and tools/test, which set $root.

# prepare EXTRA: make .venv hold this clone with that extra. It installs again only after pyproject.toml changes.
prepare() {
    venv=$root/.venv
    stamp=$venv/installed-$1
    wanted="$root $(cksum <"$root/pyproject.toml")"
    if [ -x "$venv/bin/python" ] && [ "$(cat "$stamp" 2>/dev/null)" = "$wanted" ]; then
        return
    fi
    echo "Installing sfstream[$1] into $venv ..." >&2
    if ! "$venv/bin/python" -m pip --version >/dev/null 2>&1; then
        python=$(find_python)
        rm -f "$venv"/installed-*
        "$python" -m venv "$venv" >&2
    fi
    "$venv/bin/python" -m pip install --quiet --disable-pip-version-check --editable "$root[$1]" >&2 </dev/null
    echo "$wanted" >"$stamp"
}

# The system's Python comes first, because SoapySDR's bindings are built for it alone.
find_python() {
    for candidate in ${PYTHON:-/usr/bin/python3 python3 python3.14 python3.13 python3.12 python3.11}; do
        if "$candidate" -c 'import ensurepip, sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null; then
            echo "$candidate"
            return
        fi
    done
    echo "sfstream needs Python 3.11 or later with venv (Debian: apt install python3-venv); PYTHON can name it" >&2
    return 1
}
