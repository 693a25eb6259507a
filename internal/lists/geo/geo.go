// Package geo finds an address's country or autonomous system in a file of the
// MaxMind DB format. Such a file is a table of the policy's library, and so is
// watched and replaced as any list is.
//
// The file is read into memory rather than mapped: a mapped file that is written
// over in place ends the process with SIGBUS.
package geo

import (
	"cmp"
	"context"
	"fmt"
	"net/netip"
	"strconv"

	"github.com/oschwald/maxminddb-golang/v2"

	"github.com/postern/postern/internal/lists/source"
)

// Countries is the type of a file that gives ISO 3166 codes, such as DE.
func Countries(dir string) source.Type {
	return fileOf("country", dir, func(r record) string { return cmp.Or(r.Country.Code, r.Registered.Code) })
}

// Systems is the type of a file that gives AS numbers, such as 64496.
func Systems(dir string) source.Type {
	return fileOf("asn", dir, func(r record) string {
		if r.System == 0 {
			return ""
		}
		return strconv.FormatUint(uint64(r.System), 10)
	})
}

type record struct {
	Country country `maxminddb:"country"`
	// Registered is all that is known of some networks, such as those of anycast.
	Registered country `maxminddb:"registered_country"`
	System     uint32  `maxminddb:"autonomous_system_number"`
}

type country struct {
	Code string `maxminddb:"iso_code"`
}

func fileOf(column, dir string, pick func(record) string) source.Type {
	return source.BinaryFile("geo."+column+":", dir, func(_ string, data []byte) (source.Table, error) {
		reader, err := maxminddb.OpenBytes(data)
		if err != nil {
			return nil, fmt.Errorf("it is not a whole, unpacked .mmdb file: %w", err)
		}
		db := database{reader, pick}
		switch useful, err := db.survey(); {
		case err != nil:
			return nil, fmt.Errorf("it is damaged, or not laid out as MaxMind's files are: %w", err)
		case !useful:
			return nil, fmt.Errorf("it gives no %s for any address; its type is %q", column, reader.Metadata.DatabaseType)
		}
		return db, nil
	})
}

type database struct {
	reader *maxminddb.Reader
	pick   func(record) string
}

// survey reads every record, so that damage in the middle shows before mail
// meets it. Reader.Verify would also refuse files that the format allows.
func (db database) survey() (useful bool, err error) {
	seen := map[uintptr]bool{}
	// A tree has one network more than it has nodes. Nodes that are shared could
	// make the walk endless.
	room := 4 * (db.reader.Metadata.NodeCount + 1)
	for network := range db.reader.Networks(maxminddb.IncludeNetworksWithoutData()) {
		if network.Err() != nil || room == 0 {
			return useful, network.Err()
		}
		room--
		if !network.Found() || seen[network.Offset()] {
			continue
		}
		seen[network.Offset()] = true
		value, err := db.valueOf(network)
		if err != nil {
			return false, err
		}
		useful = useful || value != ""
	}
	return useful, nil
}

func (db database) Lookup(_ context.Context, key string) (value string, found bool, err error) {
	ip, err := netip.ParseAddr(key)
	if err != nil || ip.Is6() && db.reader.Metadata.IPVersion == 4 {
		return "", false, err
	}
	value, err = db.valueOf(db.reader.Lookup(ip))
	return value, value != "", err
}

func (db database) valueOf(network maxminddb.Result) (string, error) {
	var r record
	err := network.Decode(&r)
	return db.pick(r), err
}
