package source

// OpenText opens text as a file of this type would be, without the disk.
func OpenText(t Type, text string) (Table, error) {
	s, err := t.New("table", false)
	if err != nil {
		return nil, err
	}
	return s.(*file).copyOf([]byte(text), Mark{}).Open()
}
