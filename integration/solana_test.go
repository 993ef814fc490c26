package integration

import (
	"context"
	"encoding/json"
	"math"
	"strings"
	"testing"

	"github.com/gagliardetto/solana-go"
	associated "github.com/gagliardetto/solana-go/programs/associated-token-account"
	computebudget "github.com/gagliardetto/solana-go/programs/compute-budget"
	"github.com/gagliardetto/solana-go/programs/system"
	"github.com/gagliardetto/solana-go/programs/token"
	"github.com/mr-tron/base58"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/internal/rig"
	"github.com/stepup-go/stepup/wallet"
)

var keyA, keyB, keyC, keyD = solana.PublicKey{0xa0}, solana.PublicKey{0xb0}, solana.PublicKey{0xc0}, solana.PublicKey{0xd0}

// solanaSigner is a Solana wallet that remembers its latest description.
type solanaSigner struct {
	*rig.Rig
	wallet *wallet.Wallet
	key    solana.PublicKey
	shown  string // with W for the wallet, and A to D for the other keys
}

func newSolanaSigner(t *testing.T) *solanaSigner {
	s := &solanaSigner{Rig: rig.New(t)}
	embedded := rig.Must(s.User.AddWallet(stepup.ChainSolana))(t)
	s.key = solana.MustPublicKeyFromBase58(embedded.Address)
	letters := strings.NewReplacer(embedded.Address, "W", keyA.String(), "A", keyB.String(), "B", keyC.String(), "C", keyD.String(), "D")
	s.wallet = rig.Must(wallet.Open(t.Context(), wallet.Config{
		Client: s.Client(), Party: s.Party(), ID: embedded.ID, Share: embedded.DelegatedShare(), Delegation: embedded.Delegation(),
		Approve: func(_ context.Context, r wallet.Request) error {
			s.shown = letters.Replace(r.Description)
			return nil
		},
	}))(t)
	return s
}

// sign also checks that SignMessage refuses the same bytes.
func (s *solanaSigner) sign(message []byte) []byte {
	s.T.Helper()
	rig.Is(s.T, rig.Err(s.wallet.SignMessage(s.T.Context(), message)), stepup.ErrInvalidInput)
	return rig.Must(s.wallet.SignSolanaTx(s.T.Context(), message, wallet.SolanaMainnet))(s.T)
}

const threeSOLFee = "; W pays a fee of up to 3.000005 SOL, of which up to 3 SOL is a priority fee"

func (s *solanaSigner) showed(want string) {
	s.T.Helper()
	rig.Equal(s.T, s.shown, "use wallet W to sign a transaction on Solana mainnet (chain 101) that "+want)
}

func TestTransactionsOfSolanaGoVerify(t *testing.T) {
	s := newSolanaSigner(t)
	transfer := system.NewTransferInstruction(1e6, s.key, keyB).Build()
	withBudget := []solana.Instruction{
		computebudget.NewSetComputeUnitLimitInstruction(1e6).Build(),
		computebudget.NewSetComputeUnitPriceInstruction(3e9).Build(), transfer,
	}
	settings := solana.TransactionConfig{}.WithPriorityFee(3e9).WithComputeUnitLimit(1e6).WithHeapSize(1 << 16)
	for _, c := range []struct {
		instructions []solana.Instruction
		option       solana.TransactionOption
		to           string
	}{
		{withBudget, solana.TransactionMessageVersion(solana.MessageVersionLegacy), "B"},
		{withBudget, solana.TransactionAddressTables(map[solana.PublicKey]solana.PublicKeySlice{keyA: {keyB}}), "an account in a lookup table (not shown)"},
		{[]solana.Instruction{transfer}, solana.TransactionV1Config(settings), "B"},
	} {
		tx := rig.Must(solana.NewTransaction(c.instructions, solana.Hash{1}, solana.TransactionPayer(s.key), c.option))(t)
		message := rig.Must(tx.Message.MarshalBinary())(t)
		tx.Signatures = []solana.Signature{solana.SignatureFromBytes(s.sign(message))}
		rig.OK(t, tx.VerifySignatures())
		s.showed("sends 0.001 SOL from W to " + c.to + threeSOLFee)
	}
}

func TestTransactionsOfSolanasJavaScriptLibraryVerify(t *testing.T) {
	type built struct{ Message, Unsigned, Signed []byte }
	s := newSolanaSigner(t)
	for i, version := range []string{"legacy", "0", "1"} {
		input := map[string]any{"payer": s.key, "recipient": keyB, "version": version}
		tx := runScript[built](t, "solana.mjs", input)
		input["signature"] = s.sign(tx.Message)
		s.showed("sends 0.001 SOL from W to B" + threeSOLFee)
		signed := runScript[built](t, "solana.mjs", input).Signed
		rig.OK(t, rig.Must(solana.TransactionFromBytes(signed))(t).VerifySignatures())

		var sent struct {
			SVMTransaction struct{ SerializedTransactions [1]string }
		}
		rig.OK(t, json.Unmarshal(s.Rooms()[i].Context, &sent))
		rig.Equal(t, sent.SVMTransaction.SerializedTransactions[0], base58.Encode(tx.Unsigned))
	}
}

func TestInstructionsAreDescribedAsSolanaGoBuildsThem(t *testing.T) {
	s := newSolanaSigner(t)
	w, a, b, c, d := s.key, keyA, keyB, keyC, keyD
	recent, rent := solana.SysVarRecentBlockHashesPubkey, solana.SysVarRentPubkey
	usual, _, err := solana.FindAssociatedTokenAddress(b, c)
	rig.OK(t, err)
	checked := token.NewTransferCheckedInstruction(1_500_000, 6, a, c, b, w, nil).Build()
	const sendsTokens = "sends 1.5 of token C from token account A to token account B"

	for _, c := range []struct {
		in   solana.Instruction
		want string
	}{
		{system.NewCreateAccountInstruction(2e9, 8, c, w, b).Build(), "sends 2 SOL from W to B, a new account owned by program C"},
		{system.NewCreateAccountWithSeedInstruction(d, "seed", 2e9, 8, c, w, b, d).Build(), "sends 2 SOL from W to B, a new account owned by program C and derived from D"},
		{system.NewAssignInstruction(c, w).Build(), "gives account W and all its SOL to program C"},
		{system.NewAssignWithSeedInstruction(w, "seed", c, a, w).Build(), "gives account A and all its SOL to program C"},
		{system.NewAllocateInstruction(8, w).Build(), "gives account W 8 bytes of data, after which it may be unable to send SOL"},
		{system.NewAllocateWithSeedInstruction(w, "seed", 8, c, a, w).Build(), "gives account A and all its SOL to program C"},
		{system.NewTransferWithSeedInstruction(100e9, "seed", c, a, w, b).Build(), "sends 100 SOL from A to B"},
		{system.NewWithdrawNonceAccountInstruction(2e9, a, b, recent, rent, w).Build(), "sends 2 SOL from A to B"},
		{system.NewInitializeNonceAccountInstruction(b, a, recent, rent).Build(), "gives B control of nonce account A and its SOL"},
		{system.NewAuthorizeNonceAccountInstruction(b, a, w).Build(), "gives B control of nonce account A and its SOL"},
		{system.NewAdvanceNonceAccountInstruction(a, recent, w).Build(), "uses nonce account A, so it may never expire"},

		{token.NewTransferInstruction(5, a, b, w, nil).Build(), "sends 5 base units of a token that is not shown from token account A to token account B"},
		{checked, sendsTokens},
		{solana.NewInstruction(solana.Token2022ProgramID, checked.Accounts(), rig.Must(checked.Data())(t)), sendsTokens + " (any fee or hook of the token is not shown)"},
		{token.NewApproveInstruction(5, a, b, w, nil).Build(), "lets B spend 5 base units of a token that is not shown from token account A"},
		{token.NewApproveCheckedInstruction(math.MaxUint64, 9, a, c, b, w, nil).Build(), "lets B spend an unlimited amount (18446744073.709551615 of token C) from token account A"},
		{token.NewRevokeInstruction(a, w, nil).Build(), "ends any allowance on token account A"},
		{token.NewSetAuthorityInstruction(token.AuthorityAccountOwner, b, a, w, nil).Build(), "gives B the ownership of token account A"},
		{token.NewSetAuthorityInstruction(token.AuthorityCloseAccount, b, a, w, nil).Build(), "gives B the power to close token account A"},
		{token.NewSetAuthorityInstruction(token.AuthorityFreezeAccount, b, c, w, nil).Build(), "gives B the power to freeze token C"},
		{token.NewSetAuthorityInstructionBuilder().SetAuthorityType(token.AuthorityMintTokens).SetSubjectAccount(c).SetAuthorityAccount(w).Build(), "gives up the power to mint token C"},
		{token.NewMintToInstruction(5, c, b, w, nil).Build(), "mints 5 base units of token C into token account B"},
		{token.NewMintToCheckedInstruction(5, 1, c, b, w, nil).Build(), "mints 0.5 of token C into token account B"},
		{token.NewBurnInstruction(5, a, c, w, nil).Build(), "burns 5 base units of token C from token account A"},
		{token.NewBurnCheckedInstruction(50, 0, a, c, w, nil).Build(), "burns 50 of token C from token account A"},
		{token.NewCloseAccountInstruction(a, b, w, nil).Build(), "closes token account A and sends all its SOL to B"},
		{token.NewInitializeAccountInstruction(a, c, b, rent).Build(), "opens token account A for the owner B and token C"},
		{token.NewInitializeAccount2Instruction(b, a, c, rent).Build(), "opens token account A for the owner B and token C"},
		{token.NewInitializeAccount3Instruction(b, a, c).Build(), "opens token account A for the owner B and token C"},
		{token.NewSyncNativeInstruction(a).Build(), "wraps the SOL in token account A"},
		{associated.NewCreateInstruction(w, b, c).Build(), "opens token account " + usual.String() + " for the owner B and token C, with a deposit from W that is not shown"},
	} {
		tx := rig.Must(solana.NewTransaction([]solana.Instruction{c.in}, solana.Hash{1}, solana.TransactionPayer(w)))(t)
		s.sign(rig.Must(tx.Message.MarshalBinary())(t))
		s.shown, _, _ = strings.Cut(s.shown, "; W pays a fee of ")
		s.showed(c.want)
	}
}
