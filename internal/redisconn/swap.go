package redisconn

import (
	"context"
	"crypto/rand"
	"errors"
	"strconv"
	"sync/atomic"
	"time"

	"github.com/redis/go-redis/v9"
)

// Write replaces the value of a key, if that is still Old.
type Write struct {
	Key string
	// ReceiptPrefix begins the name of the write's receipt. It has Key's hash tag.
	ReceiptPrefix string
	// Old and New are from Cipher.Seal, or nil for no key.
	Old, New []byte
	TTL      time.Duration
	// KeepLonger keeps the key's own TTL if that is longer than TTL.
	KeepLonger bool
	// EvenIfFull makes the write although Redis has reached its maxmemory. A write
	// that shortens the value always is.
	EvenIfFull bool
}

// Swapped is the result of a Write.
type Swapped struct {
	OK      bool   // false if another writer came first
	Current []byte // what the key holds afterwards
}

// swapScript returns 1 if the write is made, the key's value if another writer came
// first, and 0 if it cannot tell which.
//
// go-redis resends a command whose reply was lost. If a write that landed then looked
// like a conflict, the caller would make it again, and could bring back an approval
// that has been spent. A receipt shows that the write landed, but Redis may evict it,
// so its absence shows nothing. Sealed values never repeat, so a resent write goes
// ahead only if the key still holds the old one.
//
// A full Redis refuses a script only if its first write could take memory, which the
// DEL of a receipt that does not exist cannot.
var swapScript = redis.NewScript(`
local key, receipt = KEYS[1], KEYS[2]
local old, new, ttl, receiptTTL = ARGV[1], ARGV[2], tonumber(ARGV[3]), ARGV[4]
local keepLonger, evenIfFull, resent = ARGV[5] == '1', ARGV[6] == '1', tonumber(ARGV[7]) > 1

if redis.call('EXISTS', receipt) == 1 then return 1 end
local current = redis.call('GET', key)
if resent and current == new then return 1 end
if resent and current ~= old then return 0 end
if (current or '') ~= old then return current end

if keepLonger then ttl = math.max(ttl, redis.call('PTTL', key)) end
if evenIfFull or #new < #old then redis.call('DEL', receipt) end
if new == '' then redis.call('DEL', key) else redis.call('SET', key, new, 'PX', ttl) end
redis.call('SET', receipt, '', 'PX', receiptTTL)
return 1`)

var errOutcomeUnknown = errors.New("a write had to be resent, and may or may not have been made")

// Swap is the command that makes w at most once. After an error, w may have been made.
func (c *Conn) Swap(w Write) Command[Swapped] {
	return func(ctx context.Context, client redis.UniversalClient) (swapped Swapped, err error) {
		if _, ok := client.(*redis.AutoPipeliner); !ok {
			return c.swap(ctx, client, w)
		}
		// This client also encodes arguments to size its batches, which sendCounter would
		// count. Watch lends a plain connection.
		err = client.Watch(ctx, func(tx *redis.Tx) (err error) {
			swapped, err = c.swap(ctx, tx, w)
			return err
		}, w.Key)
		return swapped, err
	}
}

func (c *Conn) swap(ctx context.Context, client redis.Scripter, w Write) (Swapped, error) {
	keys := []string{w.Key, w.ReceiptPrefix + rand.Text()}
	receiptTTL := 2 * c.timeout // go-redis resends nothing after the timeout
	sends := new(sendCounter)
	args := []any{
		w.Old, w.New, milliseconds(w.TTL), milliseconds(receiptTTL),
		w.KeepLonger, w.EvenIfFull, sends,
	}
	reply, err := swapScript.EvalSha(ctx, client, keys, args...).Result()
	if errors.Is(err, redis.ErrNoScript) || redis.HasErrorPrefix(err, "NOSCRIPT") {
		sends.Add(-1) // that one surely did nothing
		reply, err = swapScript.Eval(ctx, client, keys, args...).Result()
	}
	current, conflict := reply.(string)
	switch {
	case errors.Is(err, redis.Nil): // a conflict, and the key is gone
		return Swapped{}, nil
	case err != nil:
		return Swapped{}, err
	case conflict:
		return Swapped{Current: []byte(current)}, nil
	case reply == int64(1):
		return Swapped{OK: true, Current: w.New}, nil
	}
	return Swapped{}, errOutcomeUnknown
}

func milliseconds(d time.Duration) int64 { return max(d.Milliseconds(), 1) }

// sendCounter is an argument that tells a script how many times its command has been
// sent. go-redis encodes the arguments anew for each attempt.
type sendCounter struct{ atomic.Int64 }

func (n *sendCounter) MarshalBinary() ([]byte, error) {
	return strconv.AppendInt(nil, n.Add(1), 10), nil
}
