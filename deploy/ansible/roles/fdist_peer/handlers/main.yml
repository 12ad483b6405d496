- name: Restart fdistd
  ansible.builtin.systemd:
    name: fdistd
    state: restarted
