# The token is passed in a file, so that no command line shows it. The file is deleted afterwards.
- name: Trade the token for an identity
  block:
    - name: Write the token
      ansible.builtin.copy:
        content: "{{ fdist_peer_token }}"
        dest: /etc/fdist/join-token
        group: fdist
        mode: "0640"
      no_log: true
      diff: false

    - name: Start the peer with it
      ansible.builtin.systemd:
        name: fdistd
        state: restarted

    - name: Wait for the identity
      ansible.builtin.wait_for:
        path: /var/lib/fdist/identity.json
        timeout: "{{ fdist_peer_enrol_timeout }}"
        msg: The peer did not enrol; `journalctl -u fdistd` on it says why.
      when: not ansible_check_mode

  always:
    - name: Remove the token
      ansible.builtin.file:
        path: /etc/fdist/join-token
        state: absent
