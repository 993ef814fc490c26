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
	DerivationPath string              `json:"derivationPath"`
	ShareSetID     Lenient[string]     `json:"shareSetId"`
	KeyShares      Lenient[[]KeyShare] `json:"keyShares"`
	Settings       Lenient[struct {
		Variant string `json:"variant"`
	}] `json:"settings"`
}

// KeyShare is one backup of a wallet's share. Only the backup host gives its Envelope.
type KeyShare struct {
	ID          string `json:"id"`
	ExternalID  string `json:"externalKeyShareId"`
	Location    string `json:"backupLocation"`
	HasPassword bool   `json:"passwordEncrypted"`
	Envelope    string `json:"encryptedAccountCredential"`
}

// Recover is the body of the route that fetches backups.
type Recover struct {
	KeyShareIDs []string `json:"keyShareIds"`
}

// Recovered is the reply to a Recover.
type Recovered struct {
	KeyShares []KeyShare `json:"keyShares"`
}

// BackupToken is the reply to GET waas/keyShares/backup/token.
type BackupToken struct {
	Token string `json:"token"`
}
