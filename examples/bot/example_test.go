package main_test

import (
	"bytes"
	"context"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"log"
	"net/http"
	"os"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/mpc"
	"github.com/stepup-go/stepup/wallet"
)

// sandboxParty signs through the control routes of the command stepup-sandbox.
type sandboxParty struct {
	mpc.Party  // left nil, because a delegated wallet never exports
	controlURL string
}

func (p sandboxParty) Sign(ctx context.Context, job mpc.Job) ([]byte, error) {
	body, err := json.Marshal(map[string]any{
		"chain": job.Chain, "path": job.Path, "roomId": job.RoomID,
		"share":   json.RawMessage(job.Share.Bytes()),
		"message": hex.EncodeToString(job.Message),
	})
	if err != nil {
		return nil, err
	}
	url := p.controlURL + "/party/sign"
	req, err := http.NewRequestWithContext(ctx, http.MethodPost, url, bytes.NewReader(body))
	if err != nil {
		return nil, err
	}
	req.Header.Set("Content-Type", "application/json")
	resp, err := http.DefaultClient.Do(req)
	if err != nil {
		return nil, err
	}
	defer resp.Body.Close()
	var reply struct{ Signature, Error string }
	if err := json.NewDecoder(resp.Body).Decode(&reply); err != nil {
		return nil, err
	}
	if resp.StatusCode != http.StatusOK {
		return nil, fmt.Errorf("the sandbox did not sign: %s", reply.Error)
	}
	return hex.DecodeString(reply.Signature)
}

// A bot that runs against the command stepup-sandbox differs from a real one
// in its base URL and its Party.
func Example_sandbox() {
	environmentID := os.Getenv("DYNAMIC_ENVIRONMENT_ID")
	cfg := stepup.Config{
		EnvironmentID: environmentID,
		BaseURL:       os.Getenv("DYNAMIC_BASE_URL"), // empty for Dynamic itself
	}
	client, err := stepup.New(cfg)
	check(err)
	party := sandboxParty{controlURL: os.Getenv("CONTROL")}

	// The rest of the wallet's configuration comes from its grant.
	fmt.Println(wallet.Config{Client: client, Party: party})
}

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}
