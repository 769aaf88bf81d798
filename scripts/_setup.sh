# Set-up that the scripts share. Source it from bash.
#   NLPCA_VENV  where the environment goes (default: .venv in the checkout)
#   PYTHON      the interpreter that makes it (default: the first one found that is new enough)
#   NLPCA_UV    if set, try uv first: it is far quicker than pip, but does not read pip's settings

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
venv=${NLPCA_VENV:-$root/.venv}

qt_packages=(
    libgl1 libegl1 libgl1-mesa-dri libglib2.0-0 libdbus-1-3 libfontconfig1 libxkbcommon-x11-0
    libxcb-cursor0 libxcb-icccm4 libxcb-image0 libxcb-keysyms1 libxcb-randr0 libxcb-render-util0
    libxcb-shape0 fonts-dejavu-core
)

step() { printf '\n== %s\n' "$*"; }

fail() {
    printf '%s\n' "$@" >&2
    exit 1
}

find_python() {
    local candidate
    for candidate in ${PYTHON:+"$PYTHON"} python3 python python3.14 python3.13 python3.12 python3.11; do
        if "$candidate" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null; then
            echo "$candidate"
            return
        fi
    done
    fail "napari-nlpca needs Python 3.11 or newer. Install it, or set PYTHON to its path."
}

install_with_uv() {
    [[ -n ${NLPCA_UV:-} ]] && python -m pip install --quiet uv &&
        (cd "$root" && python -m uv pip install --quiet "$@")
}

# Make the environment, put it on PATH, and run `pip install "$@"` in the checkout, unless that has
# been done since pyproject.toml last changed.
install_python_packages() {
    local python stamp
    if [[ ! -x $venv/bin/pip && ! -x $venv/Scripts/pip.exe ]]; then
        python=$(find_python)
        step "Making an environment in $venv"
        "$python" -m venv "$venv" ||
            fail "Could not make $venv. On Debian or Ubuntu, run: sudo apt-get install python3-venv" \
                "If the folder cannot be written, set NLPCA_VENV to another."
    fi
    venv=$(cd "$venv" && pwd)
    export PATH="$venv/bin:$venv/Scripts:$PATH"

    stamp=$venv/installed-$(echo "$*" | cksum | cut -d ' ' -f 1)
    if [[ $(cat "$stamp" 2>/dev/null) != "$root $(cksum <"$root/pyproject.toml")" ]]; then
        step "Installing Python packages, which takes a few minutes the first time"
        if ! install_with_uv "$@"; then
            python -m pip install --quiet 'pip>=25.1' # the first with dependency groups
            (cd "$root" && python -m pip install --quiet "$@")
        fi
        echo "$root $(cksum <"$root/pyproject.toml")" >"$stamp"
    fi
    # A checkout without symbolic links holds a stub where the package's manifest should be.
    [[ -L $root/src/napari_nlpca/napari.yaml ]] || cp "$root/napari.yaml" "$root/src/napari_nlpca/"
}

# Install those of the named Debian packages that are missing, or name the command that does.
install_system_packages() {
    [[ $(uname) == Linux ]] || return 0
    if ! command -v apt-get >/dev/null; then
        echo "If Qt does not start, install your system's equivalents of: $*"
        return 0
    fi
    local package missing=() as_root=(env DEBIAN_FRONTEND=noninteractive)
    for package; do
        # Newer releases added "t64" to some names.
        [[ $(dpkg-query -W -f '${db:Status-Abbrev}' "$package" "${package}t64" 2>/dev/null) == *ii* ]] ||
            missing+=("$package")
    done
    ((${#missing[@]})) || return 0

    step "Installing system packages: ${missing[*]}"
    ((EUID == 0)) || as_root=(sudo -n "${as_root[@]}")
    "${as_root[@]}" apt-get update -qq || true # the lists at hand may do
    "${as_root[@]}" apt-get install -qq -y --no-install-recommends "${missing[@]}" >/dev/null ||
        fail "Could not install them. Run this, then try again:" \
            "    sudo apt-get install ${missing[*]}"
}
