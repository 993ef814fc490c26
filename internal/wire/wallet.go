package wire

import "cmp"

// Wallet is the part of a credential that describes a wallet. Dynamic's clients read
// its two fields under different spellings, so both are accepted.
type Wallet struct {
	SnakeName       string                     `json:"wallet_name"`
	CamelName       Lenient[string]            `json:"walletName"`
	SnakeProperties *WalletProperties          `json:"wallet_properties"`
	CamelProperties Lenient[*WalletProperties] `json:"walletProperties"`
}

// WalletName returns the kind of wallet, such as metamask or dynamicwaas.
func (w Wallet) WalletName() string { return cmp.Or(w.SnakeName, w.CamelName.Value) }

// Properties returns what is known of an embedded wallet. It is never nil.
func (w Wallet) Properties() *WalletProperties {
	return cmp.Or(w.SnakeProperties, w.CamelProperties.Value, new(WalletProperties))
}

// WalletProperties describes an embedded wallet.
type WalletProperties struct {
	DerivationPath string `json:"derivationPath"`
}
