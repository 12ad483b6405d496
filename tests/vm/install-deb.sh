# shellcheck shell=sh
# Tries the recipe in deploy/install-deb, as docs/updates.md gives it:
#
#     tests/vm/run tests/vm/install-deb.sh
#
# The guest becomes its own coordinator, so that this script can push to it.
set -e
cd /tmp
systemctl stop fdistd
find /var/lib/fdist -mindepth 1 -delete
echo 'advertise = "127.0.0.1:7460"' >>/etc/fdist/coordinator.toml
systemctl restart fdistd-coordinator
printf 'join = "%s"\nsleep = "idle"\n' "$(fdist invite)" >/etc/fdist/peer.toml
echo 'on-delivery = "/usr/libexec/fdist/request-install"' >>/etc/fdist/peer.toml
systemctl start fdistd
for _ in $(seq 60); do
    if fdist peers --json | grep -q '"online": *true'; then break; fi
    sleep 1
done

# package NAME VERSION POSTINST
package() {
    mkdir -p "$1-$2/DEBIAN"
    printf 'Package: %s\nVersion: %s\nArchitecture: all\nMaintainer: none\nDescription: a test\n' \
        "$1" "$2" >"$1-$2/DEBIAN/control"
    printf '#!/bin/sh\n%s\n' "$3" >"$1-$2/DEBIAN/postinst"
    chmod 755 "$1-$2/DEBIAN/postinst"
    dpkg-deb --build "$1-$2" >/dev/null
}

# reports TEXT COMMAND...
reports() {
    text=$1
    shift
    fdist "$@" --json >report.json || true
    grep -qF "$text" report.json || { cat report.json; exit 1; }
    echo "fdist $* reported: $text"
}

version() {
    dpkg-query --show --showformat='${Version}' "$1" 2>/dev/null
}

# shellcheck disable=SC2016 # The package's script expands it.
for number in 1 2 3; do package tool $number 'echo "configured as $(id -un)"'; done
reports "into /etc/polkit-1/rules.d" push tool-1.deb --name "my tool.deb"
test -z "$(version tool)"

ln -s /usr/share/fdist/51-fdist-install-deb.rules /etc/polkit-1/rules.d/
reports "configured as root" push tool-2.deb --name "my tool.deb"
test "$(version tool)" = 2
reports "configured as root" rollback "my tool.deb"
test "$(version tool)" = 1

package other 1 true
mkdir -p suite/notes
cp tool-3.deb other-1.deb suite
reports "Setting up other (1)" push suite
test "$(version tool)" = 3
echo more >suite/notes/more
reports "already the newest version" push suite
diff -r suite /var/lib/fdist/releases/suite

reports "no .deb to install" push /etc/hostname
package broken 1 'echo "out of luck"; exit 1'
reports "out of luck" push broken-1.deb
fdist report
