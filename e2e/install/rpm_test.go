package install_test

import (
	"os/exec"
	"regexp"
	"runtime"
	"slices"
	"strings"
	"testing"

	"github.com/postern/postern/internal/testkit/proctest"
)

// The machine is Debian, so rpm knows of no package that could meet a dependency.
func testRPM(t *testing.T, mx site) {
	proctest.Find(t, "rpm", "rpm")
	arch := map[string]string{"amd64": "x86_64", "arm64": "aarch64"}[runtime.GOARCH]
	first, second := "/run/dist/postern-1.2.3-1."+arch+".rpm", "/run/dist/postern-1.2.4-1."+arch+".rpm"
	makeRPM := quickMake + "rpm RPM_ARCHS=" + arch
	newBuilder(t).sh(makeRPM + "; " + makeRPM + " VERSION=1.2.4")
	m := newMachine(t)
	m.share(clone+"/dist", "/run/dist")
	m.sharePostfix(mx.MTA)
	m.boot()

	m.expect("rpm -qp --qf '%{NEVRA} %{LICENSE}' "+first, "postern-1.2.3-1."+arch+" Apache-2.0")
	m.expect("rpm -qp --requires "+first+" | grep -v ^rpmlib | sort -u", "/bin/sh\ncoreutils\nshadow-utils")
	m.expect("rpm -qp --scripts "+first+" | grep -E 'scriptlet|deb-|dpkg' | cut -d' ' -f1", "preinstall\npostinstall\npreuninstall\npostuninstall\nposttrans")
	expectRPMFiles(t, m.sh("rpm -qp --qf '[%{FILENAMES} %{FILEMODES:perms} %{FILEUSERNAME}:%{FILEGROUPNAME} <%{FILEFLAGS:fflags}>\n]' "+first))

	// Fedora's and RHEL's preset for a unit that they do not know.
	const preset = "mkdir -p /etc/systemd/system-preset; echo >/etc/systemd/system-preset/00-test.preset "
	m.sh(preset + "'disable *'; rpm -i --nodeps " + first)
	m.expect("rpm -V --nodeps postern", "")
	m.expectInstalled("/usr", "/usr/lib/systemd/system/")
	m.expect("systemctl is-enabled postern || systemctl is-active postern || true", "disabled\ninactive")
	m.sh("grep -q '^==== github.com/miekg/dns: LICENSE' /usr/share/licenses/postern/libraries.txt")

	m.sh(addRules + "; systemctl enable --now postern")
	edited := m.sh("cat " + policy)
	expectClosedGate(t, mx.Addr)
	mx.expectMainJob(t, mx.Addr)
	m.expectRestartOnlyIfCheckPasses("rpm -U --nodeps "+second, "rpm -U --nodeps --oldpackage "+first)
	m.expect("cat "+policy, edited)
	m.expect("systemctl is-enabled postern", "enabled")

	m.sh("systemctl disable --now postern; systemctl enable --now postern@policyd postern@milterd postern-queue.socket")
	m.sh("rpm -U --nodeps " + second)
	expectPage(t, "http://127.0.0.1:10046/metrics", `version="1.2.4"`)
	m.expect("systemctl is-active postern postern@policyd postern@relayd", "inactive\nactive\ninactive")

	m.sh("rpm -e postern; test ! -e /usr/bin/postern -a ! -e /usr/share/postern -a ! -e /usr/share/doc/postern")
	m.expect("systemctl list-units --no-legend --state=active 'postern*'; find /etc/systemd -name 'postern*'", "")
	m.expect("cat "+policy+".rpmsave", edited)

	m.sh(preset + "'enable *'; rpm -i --nodeps " + first)
	m.expect("systemctl is-enabled postern postern-queue.socket", "enabled\ndisabled")
}

// expectRPMFiles wants each line to be of one of these kinds, and each kind to be there.
func expectRPMFiles(t *testing.T, listing string) {
	t.Helper()
	const file, link = ` -rw-r--r-- root:root `, ` l[-rwx]{9} root:root <>`
	kinds := []string{
		`/etc/postern/postern.toml` + file + `<cn>`,
		`/var/lib/postern drwxr-x--- postern:postern <>`,
		`(/etc|/usr/share|/usr/share/doc|/usr/share/licenses)/postern(/\S+)? drwxr-xr-x root:root <>`,
		`/usr/bin/postern -rwxr-xr-x root:root <>`,
		`/usr/bin/(policyd|milterd|relayd)` + link,
		`/usr/lib/systemd/system/postern(\.service|@\.service|-queue\.service|-queue\.socket)` + file + `<>`,
		`/usr/lib/sysusers.d/postern.conf` + file + `<>`,
		`/usr/share/licenses/postern/LICENSE` + file + `<l>`,
		`/usr/share/licenses/postern/libraries.txt` + file + `<l>`,
		`/usr/share/man/man\d/\S+\.gz` + file + `<d>`,
		`/usr/share/doc/postern/(docs/\S+|examples/\S+|\w+\.md) -rw[-x]r-[-x]r-[-x] root:root <d>`,
		`/usr/share/doc/postern/contrib` + link,
		`/usr/share/postern/(postern.toml|contrib/\S+) -rw[-x]r-[-x]r-[-x] root:root <>`,
		`/usr/share/zsh/site-functions/_postern` + file + `<>`,
		`/usr/share/(bash-completion/completions|fish/vendor_completions.d)/\S+(` + file + `<>|` + link + `)`,
	}
	lines := strings.Split(listing, "\n")
	for _, kind := range kinds {
		before := len(lines)
		lines = slices.DeleteFunc(lines, regexp.MustCompile("^"+kind+"$").MatchString)
		if len(lines) == before {
			t.Errorf("the package has nothing like %s", kind)
		}
	}
	if len(lines) > 0 {
		t.Errorf("the package should not have:\n%s", strings.Join(lines, "\n"))
	}
}

func TestVersionsRiseForDpkgAndRPM(t *testing.T) {
	proctest.Find(t, "rpm", "rpm")
	history := exec.Command("sh", "-ec", `mkdir "$0/packaging"; cp ../../packaging/version "$0/packaging"; cd "$0"
		export GIT_CONFIG_GLOBAL=/dev/null
		commit() { git -c user.name=test -c user.email=test@example.org commit -qm More --allow-empty; packaging/version; }
		git init -q -b main
		commit
		for tag in v1.2.3-rc1 v1.2.3 v1.2.10; do commit >/dev/null; git tag $tag; packaging/version; commit; done`, t.TempDir())
	versions := strings.Fields(output(t, history))
	if len(versions) != 7 {
		t.Fatalf("the versions are %q", versions)
	}
	for i, later := range versions[1:] {
		output(t, exec.Command("dpkg", "--compare-versions", versions[i], "lt", later))
		order := output(t, exec.Command("rpm", "--eval", "%{lua: print(rpm.vercmp('"+versions[i]+"', '"+later+"'))}"))
		if order != "-1" || strings.Contains(later, "-") {
			t.Errorf("for rpm, %s does not follow %s", later, versions[i])
		}
	}
}
