- name: Look for the peer's identity
  ansible.builtin.stat:
    path: /var/lib/fdist/identity.json
    get_checksum: false
  register: fdist_peer_identity

- name: Check the variables
  ansible.builtin.assert:
    that:
      - fdist_peer_package | length > 0
      - fdist_peer_identity.stat.exists or fdist_peer_token | length > 0
    fail_msg: Set fdist_peer_package to the .deb, and FDIST_TOKEN to the output of `fdist invite`.
    quiet: true

- name: Copy the package
  ansible.builtin.copy:
    src: "{{ fdist_peer_package }}"
    dest: /var/cache/fdist.deb
    mode: "0644"

# The package only recommends these, and the module installs no recommendations of a .deb. Without
# them the peer can neither suspend the machine nor keep it on.
- name: Look for D-Bus and polkit
  ansible.builtin.command:
    argv: [dpkg-query, --show, "--showformat=${db:Status-Status} ", dbus, polkitd]
  register: fdist_peer_services
  changed_when: false
  failed_when: false
  check_mode: false

- name: Install D-Bus and polkit
  ansible.builtin.apt:
    name: [dbus, polkitd]
    update_cache: true
  when: fdist_peer_services.stdout.split() != ["installed", "installed"]

- name: Install the package
  ansible.builtin.apt:
    deb: /var/cache/fdist.deb
  register: fdist_peer_install

# The module skips a package whose version is installed, even if it has been built anew.
- name: Compare it with the installed one
  ansible.builtin.shell: |
    for part in md5sums postinst prerm postrm; do
      installed=$(dpkg-query --control-path fdist $part)
      dpkg-deb --info /var/cache/fdist.deb $part | cmp -s - "${installed:-/dev/null}" || exit 1
    done
  register: fdist_peer_comparison
  changed_when: false
  failed_when: false
  when: fdist_peer_install is not changed

- name: Install the rebuilt package
  ansible.builtin.command:
    argv: [apt-get, install, --reinstall, --yes, --no-remove, -oDPkg::Lock::Timeout=60,
           -oDpkg::Options::=--force-confdef, -oDpkg::Options::=--force-confold, /var/cache/fdist.deb]
  environment:
    DEBIAN_FRONTEND: noninteractive
  changed_when: true
  when: fdist_peer_comparison.rc | default(0) != 0

- name: Write the configuration
  ansible.builtin.template:
    src: peer.toml.j2
    dest: /etc/fdist/peer.toml
    mode: "0644"
  notify: Restart fdistd

- name: Enrol
  ansible.builtin.include_tasks: enrol.yml
  when: not fdist_peer_identity.stat.exists

- name: Run the peer, now and after each boot
  ansible.builtin.systemd:
    name: fdistd
    state: started
    enabled: true
