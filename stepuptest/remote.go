package stepuptest

import (
	"bytes"
	"context"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"os"
	"strings"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/internal/text"
	"github.com/stepup-go/stepup/mpc"
)

// RemoteParty is [Server.Party] for a sandbox that the command stepup-sandbox serves.
// controlURL is from that command's first line of output. If $STEPUP_SANDBOX_TOKEN is
// set, it is sent as the control token. Shares go to controlURL, so never give it a real one.
func RemoteParty(controlURL string) mpc.Party {
	return remoteParty{strings.TrimRight(text.Unquote(controlURL), "/"), new(os.Getenv("STEPUP_SANDBOX_TOKEN"))}
}

type remoteParty struct {
	url   string
	token *string // fmt shows only the pointer
}

// remoteClient follows no redirect, which would take a share elsewhere.
var remoteClient = &http.Client{
	CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
}

type remoteResult struct{ Signature, ExportID, Key, Error string }

func (p remoteParty) Sign(ctx context.Context, job mpc.Job) ([]byte, error) {
	result, err := p.post(ctx, "sign", job)
	if err != nil {
		return nil, err
	}
	return hex.DecodeString(result.Signature)
}

func (p remoteParty) ExportID(ctx context.Context, job mpc.Job) (string, error) {
	result, err := p.post(ctx, "exportId", job)
	return result.ExportID, err
}

func (p remoteParty) Export(ctx context.Context, job mpc.Job) ([]byte, error) {
	result, err := p.post(ctx, "export", job)
	if err != nil {
		return nil, err
	}
	return hex.DecodeString(result.Key)
}

func (p remoteParty) post(ctx context.Context, route string, job mpc.Job) (result remoteResult, err error) {
	body, err := json.Marshal(struct {
		Chain                     stepup.Chain
		Share                     json.RawMessage
		Path                      []uint32
		RoomID, ExportID, Message string
	}{job.Chain, job.Share.Bytes(), job.Path, job.RoomID, job.ExportID, hex.EncodeToString(job.Message)})
	if err != nil {
		return result, badInput("the share is not JSON")
	}
	req, err := http.NewRequestWithContext(ctx, http.MethodPost, p.url+"/party/"+route, bytes.NewReader(body))
	if err != nil {
		return result, badInput("the control URL does not parse")
	}
	req.Header.Set("Content-Type", "application/json")
	if *p.token != "" {
		req.Header.Set("Authorization", "Bearer "+*p.token)
	}
	resp, err := remoteClient.Do(req)
	if err != nil {
		return result, fmt.Errorf("stepuptest: is the sandbox running? %w", err)
	}
	defer func() { _ = resp.Body.Close() }()
	err = json.NewDecoder(io.LimitReader(resp.Body, maxBody)).Decode(&result)
	if err != nil || resp.StatusCode != http.StatusOK {
		return remoteResult{}, fmt.Errorf("stepuptest: the control route party/%s answered %d: %s",
			route, resp.StatusCode, text.Scrub(strings.TrimPrefix(result.Error, "stepuptest: "), *p.token))
	}
	return result, nil
}
