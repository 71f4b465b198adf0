# Each target installs the Debian packages that it lacks, and uses sudo where it needs root.
SUDO := $(if $(filter 0,$(shell id -u)),,sudo)
BUILD := build-essential clang llvm libelf-dev zlib1g-dev libpcap-dev m4 pkg-config
LAB := memcached iproute2 ethtool nftables
TESTS := libmemcached-tools python3-pymemcache nutcracker prometheus tcpdump iputils-ping openssl systemd dpkg-dev libcap2-bin
VM := busybox-static cpio kmod debian-archive-keyring
POD := containerd runc containernetworking-plugins catatonit
# As in tests/lab/tcp_path.rs.
ON_BOTH_PATHS := backpressure:: caching:: clients:: consistency:: differential:: faults:: limits:: monitoring:: ordering::
# More than two cores can run, since most lab tests wait for much of their time.
TEST_THREADS := 4
# It runs alone. A server that waits for a core holds written keys longer, and misses its hit ratio.
SOAK := the_short_soak_passes
TARGET := $(or $(CARGO_TARGET_DIR),target)
BINARY := $(TARGET)/release/xdp-cache
VENV := $(TARGET)/venv
# buildah, podman or docker. Only buildah is installed if it is missing.
BUILDER := buildah
IMAGE := localhost/xdp-cache
comma := ,
# Only the test binaries run as root, so that nothing in target/ comes to belong to it.
AS_ROOT := $(if $(SUDO),--config 'target."cfg(all())".runner=["sudo"$(comma)"-E"]')

.PHONY: build packages demo test bench compare figures soak tables fuzz vm-test deb image manifest-test container-test

build: packages
	cargo build --release --locked

packages:
	@deploy/install-packages $(BUILD) $(LAB)

demo compare soak: build
	$(SUDO) $(BINARY) $@ $(ARGS)

# Measures the tables of docs/performance.md again, and the costs that `sim` estimates from.
FIGURES := $(dir $(BINARY))figures.md
figures: build
	@deploy/install-packages libmemcached-tools
	$(SUDO) $(BINARY) compare --only published --markdown --costs src/tools/sim/replay/costs.csv \
		--duration 800ms $(ARGS) > $(FIGURES)
	sed -i -e '/^<!-- make figures/r $(FIGURES)' -e '/^<!-- make figures/,/^<!-- end/{/^<!--/!d}' docs/performance.md

test: packages manifest-test
	@deploy/install-packages $(TESTS)
	@cargo fmt --version >/dev/null && cargo clippy --version >/dev/null || rustup component add rustfmt clippy
	cargo fmt --check
	rustfmt --edition 2024 --check fuzz/fuzz_targets/parsers.rs
	cargo clippy --locked -- -D warnings
	cargo clippy --locked --all-targets -- -D warnings
	.ci/check-library
	cargo $(AS_ROOT) test --locked --no-fail-fast -- --test-threads $(TEST_THREADS) --skip $(SOAK)
	TCP_PATH=relay cargo $(AS_ROOT) test --locked --test lab -- --test-threads $(TEST_THREADS) --skip $(SOAK) $(ON_BOTH_PATHS)
	cargo $(AS_ROOT) test --locked --test lab $(SOAK)

bench: packages
	cargo bench --locked --bench engine -- $(ARGS)

# The full-size tables of docs/policies.md.
tables: build
	$(BINARY) sim --zipf 0.99 --keys 30M --requests 200M --entries 3.25M --policy bmc,bmc-challenger,challenger --hp 1,2,3,4,100
	$(BINARY) sim --zipf 0.99 --keys 30M --requests 1000M --entries 3.25M --policy bmc,bmc-challenger --hp 1,2,3,4,100
	$(BINARY) sim --zipf 0.99 --keys 70M --requests 200M --entries 1.4M,2.8M,7M --policy bmc,lru --ways 2,4
	$(BINARY) sim --zipf 0.99 --keys 70M --requests 200M --entries 1.4M,2.8M,7M --policy lru-challenger --ways 4 --hp 1
	$(BINARY) sim --zipf 0.99 --keys 70M --requests 200M --entries 1.4M,2.8M,7M --policy challenger --ways 8

fuzz: packages
	fuzz/run $(ARGS)

vm-test: build
	@deploy/install-packages $(TESTS) $(VM)
	$(SUDO) env VM_CACHE=$(or $(VM_CACHE),$(dir $(BINARY))../vm) tests/vm/run $(BINARY) $(ARGS)

deb: build
	@deploy/install-packages dpkg-dev
	deploy/build-deb $(BINARY)

image: build
	@deploy/install-packages fakeroot libcap2-bin $(filter buildah,$(BUILDER))
	deploy/build-rootfs $(BINARY) $(TARGET)/image
	$(SUDO) $(BUILDER) build --file Containerfile --tag $(IMAGE) $(TARGET)/image

# Debian packages neither Kubernetes' schemas nor a client for the CRI.
$(VENV)/installed: tests/container/requirements.txt
	@deploy/install-packages python3-venv
	/usr/bin/python3 -m venv --clear $(VENV)
	$(VENV)/bin/pip install --quiet --no-compile --requirement $<
	touch $@

manifest-test: $(VENV)/installed
	@deploy/install-packages prometheus
	$(VENV)/bin/python -B tests/container/test_manifests.py

container-test: override BUILDER := buildah
container-test: image $(VENV)/installed
	@deploy/install-packages $(POD)
	$(SUDO) tests/container/run $(VENV)/bin/python $(BINARY) $(IMAGE)
