# packaging/rpm adds the files to "contents", which must therefore come last.
name: postern
version: ${VERSION}
version_schema: none
release: 1
arch: ${ARCH}
license: Apache-2.0
homepage: https://github.com/postern/postern
maintainer: Postern maintainers <maintainers@users.noreply.postern.example>
description: |-
  One file says who may relay and what happens to each recipient's mail. The MTA
  asks Postern, by policy delegation or as a milter, and does the rest.

  Installing this package changes nothing in the MTA. The policy that it comes
  with relays for no one.
depends: [/bin/sh, coreutils, shadow-utils]
recommends: [ca-certificates]
rpm:
  summary: Policy host for Postfix, Exim and sendmail
  buildhost: localhost
  scripts:
    posttrans: posttrans
scripts:
  preinstall: pre
  postinstall: post
  preremove: preun
  postremove: postun
disable_globbing: true
contents:
  - { dst: /var/lib/postern, type: dir, file_info: { owner: postern, group: postern, mode: 0750 } }
