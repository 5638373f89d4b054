# scripts/package sets the variables, and appends the dependencies.
name: byteclock
version: ${VERSION}
version_schema: none
arch: ${ARCH}
section: net
priority: optional
maintainer: The byteclock project
license: Apache-2.0
description: |
  traffic generator, path measurement and bulk transfer on DPDK
  byteclock sends packets with exact gaps and stamps them on arrival. With that
  it generates traffic, measures the bandwidth that a path has free, and moves
  files at that rate. It runs on DPDK or on plain UDP sockets.
contents:
  - {src: "${STAGE}/byteclock", dst: /usr/bin/byteclock, expand: true}
  - {src: "${STAGE}/man/*", dst: /usr/share/man/man1/, expand: true}
  - {src: "${STAGE}/completion.bash", dst: /usr/share/bash-completion/completions/byteclock, expand: true}
  - {src: "${STAGE}/completion.zsh", dst: /usr/share/zsh/vendor-completions/_byteclock, expand: true}
  - {src: "${STAGE}/completion.fish", dst: /usr/share/fish/vendor_completions.d/byteclock.fish, expand: true}
  - {src: scripts/package.d/byteclock.service, dst: /usr/lib/systemd/system/byteclock.service, file_info: {mode: 0644}}
  - {src: scripts/package.d/allow-socket-buffers, dst: /usr/lib/byteclock/allow-socket-buffers, file_info: {mode: 0755}}
  - {src: "${STAGE}/byteclock.toml", dst: /etc/byteclock/byteclock.toml, type: config|noreplace, expand: true}
  - {src: "${STAGE}/doc", dst: /usr/share/doc/byteclock, type: tree, expand: true}
scripts:
  postinstall: scripts/package.d/postinst
  preremove: scripts/package.d/prerm
  postremove: scripts/package.d/postrm
recommends:
  - librte-meta-net
  - libipsec-mb2 | libipsec-mb1
depends:
  - passwd
