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

- name: Install the package
  ansible.builtin.apt:
    deb: /var/cache/fdist.deb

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
