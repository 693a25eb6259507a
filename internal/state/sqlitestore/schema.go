package sqlitestore

import (
	"errors"
	"fmt"

	"github.com/postern/postern/internal/state"
	"github.com/postern/postern/internal/state/record"
)

// applicationID is "PSTN". It tells our file from another program's.
const applicationID = 0x5053544e

// The table has no index on expires, which would double the cost of a change;
// see sweeper.
const schema = `CREATE TABLE IF NOT EXISTS entries (
	key     TEXT PRIMARY KEY,
	expires INTEGER NOT NULL,
	value   TEXT NOT NULL
) WITHOUT ROWID`

const writerSettings = `
PRAGMA journal_mode = WAL;
PRAGMA synchronous = NORMAL;
PRAGMA cache_size = -16384;
PRAGMA wal_autocheckpoint = 4000;
PRAGMA journal_size_limit = 20000000`

// setUp writes nothing until it knows that the file is ours or blank.
func (c *conn) setUp() error {
	err := c.identify()
	blank := errors.Is(err, errNothingStored)
	if c.access != writing || err != nil && !blank {
		return err
	}
	if err := c.exec(writerSettings); err != nil || !blank {
		return err
	}
	if err := c.exec("BEGIN IMMEDIATE"); err != nil {
		return err
	}
	// Another daemon may have got there first.
	err = c.identify()
	if errors.Is(err, errNothingStored) {
		err = c.exec(fmt.Sprintf("%s; PRAGMA application_id = %d; PRAGMA user_version = %d", schema, applicationID, record.Version))
	}
	return c.end(err)
}

func (c *conn) identify() error {
	var id, version, tables int64
	const query = "SELECT application_id, user_version, (SELECT count(*) FROM sqlite_schema) FROM pragma_application_id, pragma_user_version"
	err := c.query(func(r columns) { id, version, tables = r.number(0), r.number(1), r.number(2) }, query)
	switch {
	case err != nil:
		return err
	case id == 0 && version == 0 && tables == 0:
		return errNothingStored
	case id != applicationID:
		return errors.New("another program's database, and left as it is")
	}
	return c.checkVersion()
}

func (c *conn) checkVersion() error {
	var version int64
	err := c.query(func(r columns) { version = r.number(0) }, "PRAGMA user_version")
	switch {
	case err != nil:
		return err
	case version > record.Version:
		return fmt.Errorf("%w (format %d; this one knows %d)", state.ErrNewerFormat, version, record.Version)
	case version < record.Version:
		return fmt.Errorf("unknown format %d", version)
	}
	return nil
}
