package keyring

// Use puts b in place of the system's keyring.
func (s *Store) Use(b backend) *Store {
	s.client.entries.backend = b
	return s
}
