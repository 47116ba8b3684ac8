# shellcheck shell=bash
# What the other scripts share. Source it.

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)

# Installs those of the named Debian packages that are missing.
need() {
  if ! command -v dpkg-query >/dev/null; then
    echo "This is not Debian; make sure that you have the equivalent of: $*" >&2
    return
  fi
  local package missing=() as_root=()
  for package in "$@"; do
    if [[ $(dpkg-query -W -f '${db:Status-Status}' "$package" 2>/dev/null) != installed ]]; then
      missing+=("$package")
    fi
  done
  ((${#missing[@]} > 0)) || return 0
  echo "Installing ${missing[*]}" >&2
  ((EUID == 0)) || as_root=(sudo)
  "${as_root[@]}" apt-get update -qq >&2
  "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive \
    apt-get install -y -qq --no-install-recommends "${missing[@]}" >&2
}

build_packages=(g++ cmake ninja-build ccache pkg-config libabsl-dev libboost-dev libcli11-dev
  libfmt-dev libhiredis-dev libnats-dev librdkafka-dev libspdlog-dev libssl-dev libxxhash-dev
  libyaml-cpp-dev nlohmann-json3-dev prometheus-cpp-dev liblz4-dev libmsgpack-cxx-dev libzstd-dev
  zlib1g-dev)
# shellcheck disable=SC2034  # used by the scripts that source this one
simulator_packages=(catch2 libboost-context-dev redis-server)
# shellcheck disable=SC2034
test_packages=("${simulator_packages[@]}" chromium dpkg-dev file nats-server openssl php-cli php-redis prometheus
  python3 python3-celery python3-django-redis python3-redis python3-rq redis-tools
  ruby-sidekiq)

# shellcheck disable=SC2034
lint_packages=(clang-format-19 clang-tidy-19 shellcheck flake8 mypy patch)

# shellcheck disable=SC2034
sanitize_options=(-DNEARSIDE_TESTS=ON -DNEARSIDE_SANITIZE=ON -DCMAKE_BUILD_TYPE=None)

# Installs the tests' npm packages in build-node/.
need_node_packages() {
  command -v npm >/dev/null || need npm
  local wanted=$root/tests/clients directory=$root/build-node
  cmp -s "$wanted/package-lock.json" "$directory/installed" && return
  mkdir -p "$directory"
  cp "$wanted"/package{,-lock}.json "$directory"
  npm ci --prefix "$directory" --ignore-scripts --omit=optional --no-audit --no-fund >&2
  cp "$wanted/package-lock.json" "$directory/installed"
}

# Installs conda-forge's Redis and Valkey in build-servers/. Each of build-servers/redis and
# build-servers/valkey then has a redis-server to put on the PATH.
need_current_servers() {
  local directory=$root/build-servers name package
  for package in redis-server=8.8 valkey-server=9.1; do
    name=${package%%-*}
    [[ -x $directory/$name/redis-server && -d $directory/${package/=/-} ]] && continue
    if ! command -v micromamba >/dev/null; then
      echo "The current Redis and Valkey come from conda-forge, and that takes micromamba:" \
        "https://mamba.readthedocs.io" >&2
      exit 1
    fi
    rm -rf "${directory:?}/$name" "${directory:?}/${package/=/-}"
    micromamba create --yes --quiet --prefix "$directory/${package/=/-}" --override-channels \
      --channel conda-forge "$package" >&2
    mkdir "$directory/$name"
    ln -s "../${package/=/-}/bin/$name-server" "$directory/$name/redis-server"
  done
}

# configure DIRECTORY [CMAKE OPTION]...
configure() {
  local directory=$1
  shift
  need "${build_packages[@]}"
  cmake -S "$root" -B "$root/$directory" -G Ninja --log-level=WARNING "$@" >/dev/null
}

# compile DIRECTORY [TARGET]...
compile() {
  local directory=$1
  shift
  ninja -C "$root/$directory" -j "$(nproc)" "$@" >&2
}
