package dbtest

import (
	"database/sql"
	"fmt"
	"os"
	"os/exec"
	"os/user"
	"path/filepath"
	"strconv"
	"syscall"
	"testing"

	"github.com/go-sql-driver/mysql"
	_ "github.com/jackc/pgx/v5/stdlib" // the driver "pgx"
	_ "modernc.org/sqlite"             // the driver "sqlite"

	"github.com/postern/postern/internal/testkit/proctest"
)

// SQL is a server with an empty Database, all of which User may read.
type SQL struct {
	*Server
	// DB is connected as the administrator.
	DB *sql.DB
}

// Exec runs statements as the administrator.
func (s *SQL) Exec(statements ...string) {
	s.t.Helper()
	for _, statement := range statements {
		_, err := s.DB.Exec(statement)
		if err != nil {
			s.t.Fatalf("%s: %v", statement, err)
		}
	}
}

func (s *SQL) use(db *sql.DB) {
	db.SetMaxIdleConns(0) // none is left to be broken by a restart
	s.t.Cleanup(func() { _ = db.Close() })
	s.DB, s.answers = db, func() bool { return db.Ping() == nil }
}

func (s *SQL) open(driver, name string) {
	db, err := sql.Open(driver, name)
	must(s.t, err)
	s.use(db)
}

func newSQL(t testing.TB, kind string) *SQL {
	s := &SQL{Server: newServer(t, kind)}
	s.Connection = fmt.Sprintf("hosts = %s\nuser = %s\npassword = %s\ndbname = %s\n", s.Addr, User, Password, Database)
	return s
}

// Postgres starts PostgreSQL.
func Postgres(t testing.TB) *SQL {
	t.Helper()
	proctest.Needs(t, "PostgreSQL")
	s := newSQL(t, "pgsql")
	// A table file names only the folder, where the socket of the usual port is sought.
	s.Socket = "unix:" + s.Dir
	must(t, os.Symlink(".s.PGSQL."+strconv.Itoa(s.Port), s.Dir+"/.s.PGSQL.5432"))
	found, _ := filepath.Glob("/usr/lib/postgresql/*/bin/postgres")
	if len(found) == 0 {
		t.Fatal("postgres is not installed; it is in the Debian package postgresql")
	}
	owner := s.postgresOwner()
	command := func(program string, args ...string) *exec.Cmd {
		cmd := exec.Command(filepath.Join(filepath.Dir(found[len(found)-1]), program), append(args, "-D", s.Dir+"/data")...)
		cmd.Dir, cmd.SysProcAttr = s.Dir, &syscall.SysProcAttr{Credential: owner}
		return cmd
	}
	s.run(command("initdb", "--no-sync", "--username=admin", "--encoding=UTF8", "--locale=C"))
	must(t, os.WriteFile(s.Dir+"/data/pg_hba.conf", []byte("local all admin trust\nlocal all all scram-sha-256\nhost all all 127.0.0.1/32 scram-sha-256\n"), 0o600))
	s.command = func() *exec.Cmd {
		return command("postgres", "-h", "127.0.0.1", "-p", strconv.Itoa(s.Port), "-k", s.Dir, "--fsync=off", "--shared_buffers=16MB",
			"--dynamic_shared_memory_type=mmap", "--ssl=on", "--ssl_cert_file="+s.certFile, "--ssl_key_file="+s.keyFile)
	}
	admin := fmt.Sprintf("host=%s port=%d user=admin dbname=", s.Dir, s.Port)
	s.open("pgx", admin+"postgres")
	s.quit = syscall.SIGQUIT // kill -9 would leave its shared memory behind
	s.Restart()
	s.Exec("CREATE DATABASE "+Database, fmt.Sprintf("CREATE ROLE %s LOGIN PASSWORD '%s' IN ROLE pg_read_all_data", User, Password))
	s.open("pgx", admin+Database)
	return s
}

// OwnersURL lets User make tables in a PostgreSQL server's Database, and returns the URL for that.
func (s *SQL) OwnersURL() string {
	s.Exec("ALTER DATABASE " + Database + " OWNER TO " + User)
	return fmt.Sprintf("postgres://%s:%s@%s/%s?sslmode=disable", User, Password, s.Addr, Database)
}

// postgresOwner hands the folder to the package's user, since the server refuses
// to run as root. It returns nil for anyone else.
func (s *SQL) postgresOwner() *syscall.Credential {
	must(s.t, os.Chmod(s.keyFile, 0o600))
	if os.Geteuid() != 0 {
		return nil
	}
	account, err := user.Lookup("postgres")
	must(s.t, err)
	uid, _ := strconv.Atoi(account.Uid)
	gid, _ := strconv.Atoi(account.Gid)
	must(s.t, os.Chown(s.Dir, uid, gid))
	must(s.t, os.Chown(s.keyFile, uid, gid))
	return &syscall.Credential{Uid: uint32(uid), Gid: uint32(gid)}
}

// MariaDB starts MariaDB.
func MariaDB(t testing.TB) *SQL {
	t.Helper()
	s := newSQL(t, "mysql")
	socket := s.Dir + "/socket"
	s.Socket = "unix:" + socket
	options := []string{
		"--no-defaults", "--datadir=" + s.Dir + "/data", "--tmpdir=" + s.Dir, "--skip-name-resolve", "--character-set-server=utf8mb4",
		"--innodb-log-file-size=4M", "--innodb-buffer-pool-size=16M", "--debug-no-sync",
	}
	s.run(exec.Command(proctest.Find(t, "mariadb-install-db", "mariadb-server"),
		append(options, "--auth-root-authentication-method=normal", "--skip-test-db")...))
	options = append(options, "--bind-address=127.0.0.1", "--port="+strconv.Itoa(s.Port), "--socket="+socket,
		"--pid-file="+s.Dir+"/pid", "--ssl-cert="+s.certFile, "--ssl-key="+s.keyFile)
	if os.Geteuid() == 0 {
		options = append(options, "--user=root")
	}
	s.command = func() *exec.Cmd { return exec.Command(proctest.Find(t, "mariadbd", "mariadb-server"), options...) }
	connect := func(database string) {
		config := mysql.NewConfig()
		config.Net, config.Addr, config.User, config.DBName, config.Logger = "unix", socket, "root", database, &mysql.NopLogger{}
		connector, err := mysql.NewConnector(config)
		must(t, err)
		s.use(sql.OpenDB(connector))
	}
	connect("")
	s.Restart()
	s.Exec("CREATE DATABASE "+Database, fmt.Sprintf("GRANT SELECT, EXECUTE ON %s.* TO %s IDENTIFIED BY '%s'", Database, User, Password))
	connect(Database)
	return s
}

// SQLite makes a database file. There is no process to kill or restart.
func SQLite(t testing.TB) *SQL {
	t.Helper()
	s := newSQL(t, "sqlite")
	path := s.Dir + "/" + Database + ".db"
	s.Connection = "dbpath = " + path + "\n"
	s.open("sqlite", path+"?_pragma=busy_timeout(60000)&_pragma=synchronous(off)")
	s.Exec("PRAGMA user_version = 1") // makes the file
	return s
}
