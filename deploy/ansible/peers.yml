# Installs and enrols every host of the inventory. docs/deploying.md shows the command.
- name: Make each machine an fdist peer
  hosts: all
  become: true
  gather_facts: false
  roles:
    - fdist_peer
