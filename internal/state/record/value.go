package record

import "strconv"

// Put stores Entry, or removes Key if Entry is zero.
type Put struct {
	Key      string
	Entry    Entry
	IfAbsent bool
	// IfValue, if set, is what the key must hold. A missing key holds "".
	IfValue *string

	Stored bool
}

// Apply implements Change.
func (p *Put) Apply(tx Tx, now int64) error {
	if p.IfAbsent || p.IfValue != nil {
		e, err := tx.Get(p.Key)
		if err != nil || p.IfAbsent && e.Live(now) || p.IfValue != nil && e.At(now) != *p.IfValue {
			return err
		}
	}
	p.Stored = true
	return tx.Put(p.Key, p.Entry)
}

// Add adds Delta to a decimal value. A sum past MaxNumber counts as damage.
type Add struct {
	Key            string
	Delta, Expires int64

	Sum int64
}

// Apply implements Change.
func (a *Add) Apply(tx Tx, now int64) error {
	e, err := tx.Get(a.Key)
	if err != nil {
		return err
	}
	var old int64
	if e.Live(now) {
		old, err = strconv.ParseInt(e.Value, 10, 54)
		if err != nil {
			return Damaged(a.Key)
		}
	}
	a.Sum = old + a.Delta
	if a.Sum > MaxNumber || a.Sum < -MaxNumber {
		return Damaged(a.Key)
	}
	return tx.Put(a.Key, Entry{decimal(a.Sum), a.Expires})
}
