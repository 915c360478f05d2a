# Builds a binary, a Debian package and an OCI image for each processor, checks them, and drafts a release.
#
# This workflow has never run on GitHub. It passes actionlint. The comment above each step says how much
# of that step has been run elsewhere, which was on Debian 12 on x86-64.
name: Release

on:
  push:
    tags: ["v*"]
  workflow_dispatch:

permissions:
  contents: read

defaults:
  run:
    shell: bash

jobs:
  build:
    runs-on: ubuntu-24.04
    # The binaries need a glibc as new as the one that they are linked with, and boards run Debian 12.
    container: rust:1.95-bookworm
    strategy:
      matrix:
        include:
          - processor: x86_64
            target: x86_64-unknown-linux-gnu
            packages: gcc
          - processor: aarch64
            target: aarch64-unknown-linux-gnu
            packages: gcc-aarch64-linux-gnu libc6-dev-arm64-cross qemu-user
          - processor: armv7
            target: armv7-unknown-linux-gnueabihf
            packages: gcc-arm-linux-gnueabihf libc6-dev-armhf-cross qemu-user
    steps:
      # Never run.
      - uses: actions/checkout@v4
      # Never run.
      - name: Check that the tag is the version
        if: github.ref_type == 'tag'
        run: |
          grep -qxF "version = \"${GITHUB_REF_NAME#v}\"" Cargo.toml ||
            { echo "::error::Cargo.toml does not have the version of the tag $GITHUB_REF_NAME"; exit 1; }
      # The packages were installed. `rustup target add` was never run: Debian's compiler stood in.
      - name: Install the tools
        run: |
          apt-get update
          apt-get install -y --no-install-recommends ${{ matrix.packages }}
          rustup target add ${{ matrix.target }}
      # Run for ARM with the dev profile. Never run with the release profile.
      - name: Build
        run: install -D "$(packaging/build ${{ matrix.processor }})" dist/strew-${{ matrix.processor }}
      # Run, for ARM with debug builds. No ARM package was installed, and no ARM image started.
      - name: Package
        run: |
          packaging/deb dist/strew-${{ matrix.processor }} dist
          packaging/image dist/strew-${{ matrix.processor }} dist
      # Never run.
      - uses: actions/upload-artifact@v4
        with:
          name: ${{ matrix.processor }}
          path: dist
          if-no-files-found: error

  check:
    needs: build
    runs-on: ubuntu-24.04
    steps:
      # Never run.
      - uses: actions/checkout@v4
      # Never run.
      - uses: actions/download-artifact@v4
        with:
          path: dist
          merge-multiple: true
      # Never run on Ubuntu.
      - name: Install the tools
        run: |
          sudo apt-get update
          sudo apt-get install -y --no-install-recommends debian-archive-keyring debootstrap \
            libc6-arm64-cross libc6-armhf-cross libgcc-s1-arm64-cross libgcc-s1-armhf-cross \
            qemu-user systemd-container
          chmod +x dist/strew-*
      # Run, for ARM with debug builds.
      - name: One cluster of three processors
        run: packaging/checks/processors dist/strew-{x86_64,aarch64,armv7}
      # Run.
      - name: The image under unshare
        run: sudo packaging/checks/image dist/strew_*_amd64.oci.tar
      # Run, on a machine with no systemd of its own.
      - name: The package under systemd
        run: |
          sudo debootstrap --variant=minbase --include=systemd,dbus bookworm "$RUNNER_TEMP/system"
          sudo packaging/checks/service dist/strew_*_amd64.deb "$RUNNER_TEMP/system"
      # Never run. No container engine has loaded the image, or started the compose file.
      - name: The compose file under Docker
        env:
          COMPOSE_FILE: packaging/compose.yaml
        run: |
          docker load --input dist/strew_*_amd64.oci.tar
          docker compose up --detach --wait one
          STREW_JOIN="$(docker compose exec -T one strew invite --uses 2)" docker compose up --detach --wait
          echo kept | docker compose exec -T two strew put --replicas 2 - check/object
          test "$(docker compose exec -T three strew get check/object -)" = kept
          docker compose down --volumes

  draft:
    if: github.ref_type == 'tag'
    needs: check
    runs-on: ubuntu-24.04
    permissions:
      contents: write
    steps:
      # Never run.
      - uses: actions/download-artifact@v4
        with:
          path: dist
          merge-multiple: true
      # Never run.
      - name: Draft the release
        working-directory: dist
        env:
          GH_TOKEN: ${{ github.token }}
          GH_REPO: ${{ github.repository }}
        run: |
          sha256sum strew* >SHA256SUMS
          gh release create "$GITHUB_REF_NAME" --draft --verify-tag --title "Strew ${GITHUB_REF_NAME#v}" strew* SHA256SUMS
