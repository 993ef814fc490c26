package describe

import (
	"fmt"
	"math/big"

	"github.com/ethereum/go-ethereum/common"
	"github.com/ethereum/go-ethereum/core/types"
)

// network is an EVM chain that has a name here.
type network struct {
	name, coin string
	// chargesForData is true for a rollup whose fee for posting a transaction to
	// Ethereum comes on top of the gas, and has no limit in the transaction.
	chargesForData bool
}

var networks = map[string]network{
	"1":        {"Ethereum", "ETH", false},
	"10":       {"OP Mainnet", "ETH", true},
	"56":       {"BNB Smart Chain", "BNB", false},
	"137":      {"Polygon", "POL", false},
	"8453":     {"Base", "ETH", true},
	"42161":    {"Arbitrum One", "ETH", false},
	"43114":    {"Avalanche", "AVAX", false},
	"84532":    {"Base Sepolia", "ETH", true},
	"11155111": {"Sepolia", "ETH", false},
}

func evmChain(id *big.Int) string { return chainName(networks[id.String()].name, id.String()) }

func (n network) amount(wei *big.Int) string {
	if n.coin == "" {
		return wei.String() + " wei"
	}
	return decimal(wei, 18) + " " + n.coin
}

func (n network) fee(tx *types.Transaction) string {
	s := "a fee of up to " + n.amount(new(big.Int).Sub(tx.Cost(), tx.Value()))
	switch {
	case n.name == "":
		s += ", plus any fee of the chain's own, which is not shown"
	case n.chargesForData:
		s += ", plus the chain's data fee, which is not shown"
	}
	return s
}

// EVMTx describes a transaction whose chain id is set, and whose amounts fit in 256 bits.
func EVMTx(wallet string, tx *types.Transaction) string {
	network, recipient := networks[tx.ChainId().String()], "a new contract"
	if tx.To() != nil {
		recipient = tx.To().Hex()
	}
	s := fmt.Sprintf("send %s from wallet %s to %s on %s",
		network.amount(tx.Value()), wallet, recipient, evmChain(tx.ChainId()))

	unread := tx.Data()
	if call, rest, ok := readCall(unread); ok && tx.To() != nil {
		s, unread = s+", calling "+call, rest
	}
	if len(unread) > 0 {
		s += ", with " + notShown(len(unread), "data byte")
	}
	if blobs := len(tx.BlobHashes()); blobs > 0 {
		s += ", with " + notShown(blobs, "blob")
	}
	return s + authorizations(tx.SetCodeAuthorizations()) + ", for " + network.fee(tx)
}

func authorizations(list []types.SetCodeAuthorization) (s string) {
	const room = 2500
	for i, auth := range list {
		if len(s) > room {
			return s + ", and with " + notShown(len(list)-i, "more authorization")
		}
		if authority, err := auth.Authority(); err == nil {
			s += ", and " + setCode("account "+authority.Hex(), auth)
		} else {
			s += ", and with an authorization for the code at " + auth.Address.Hex() +
				" that is not validly signed"
		}
	}
	return s
}

// Authorization describes the signing of an EIP-7702 authorization.
func Authorization(wallet string, auth types.SetCodeAuthorization) string {
	return fmt.Sprintf("%s, at the wallet's nonce %d", setCode("wallet "+wallet, auth), auth.Nonce)
}

func setCode(account string, auth types.SetCodeAuthorization) string {
	where := "every chain"
	if !auth.ChainID.IsZero() {
		where = evmChain(auth.ChainID.ToBig())
	}
	if auth.Address == (common.Address{}) {
		return fmt.Sprintf("remove any code from %s on %s", account, where)
	}
	return fmt.Sprintf("give the code at %s full control of %s on %s",
		auth.Address.Hex(), account, where)
}
