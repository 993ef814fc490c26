package delegation

import "context"

// Store keeps one record for each wallet. [Dir] and the package delegation/redis
// provide stores. To write your own, a database table with a name and a value is
// enough.
//
// A record is never empty, and its secrets are already encrypted. A name has at
// most 200 lower-case letters, digits, dots, hyphens and underscores. Every method
// must be safe for concurrent use, and must return when its context ends. If the
// store cannot be reached, its errors should wrap tokenstate.ErrUnavailable.
//
// A store may also have the method below, with which a Receiver lists wallets 100
// at a time. It returns what Load would for each name, in the same order.
//
//	LoadMany(ctx context.Context, names []string) ([][]byte, error)
type Store interface {
	// Load returns the named record, or nil if there is none. It must not answer
	// from a cache, which would hide a revocation.
	Load(ctx context.Context, name string) ([]byte, error)

	// Swap stores next if the named record still equals old, as one atomic step,
	// and reports whether it did. A nil old means that there must be no record.
	// Swap may report true only once next would survive a crash.
	Swap(ctx context.Context, name string, old, next []byte) (bool, error)

	// List returns the name of every record, in any order.
	List(ctx context.Context) ([]string, error)
}

// batchLoader is the optional part of Store.
type batchLoader interface {
	LoadMany(ctx context.Context, names []string) ([][]byte, error)
}
