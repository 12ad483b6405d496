# The package from deploy/build-deb, on the machine that runs Ansible.
fdist_peer_package: ""

# The output of `fdist invite --uses N`. Take it from the environment or a vault: an --extra-vars
# would show it in the process list. Hosts that have enrolled need none.
fdist_peer_token: "{{ lookup('ansible.builtin.env', 'FDIST_TOKEN') }}"

# Keys of /etc/fdist/peer.toml, such as { sleep: suspend, watts: 45 }.
fdist_peer_settings: {}

# How long a host may take to enrol, in seconds.
fdist_peer_enrol_timeout: 60
