package stepuptest

import (
	"crypto/rand"
	"crypto/sha256"
	"encoding/base64"
	"errors"
	"html/template"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"
)

const (
	socialClientID = "sandbox-client"
	flowLife       = 5 * time.Minute
)

var (
	socialProviders = []string{"google", "github", "twitter", "discord", "apple", "tiktok"}
	pkceProviders   = []string{"github", "twitter"}
)

// flow is one trip to a social provider, from initAuth to verify.
type flow struct {
	provider, redirectURL string
	// Set once the person has been to the provider.
	done                      bool
	username, code, challenge string
}

func (s *state) providerRedirect(provider string) string {
	return s.root + apiPath + "/sdk/" + s.environmentID + "/providers/" + provider + "/redirect"
}

type oauthJSON struct {
	State, RedirectURL, Code, CodeVerifier, CaptchaToken string
	RequestedScopes                                      []string
}

func (c *call) initAuth() (any, error) {
	var in oauthJSON
	if err := c.decode(&in); err != nil {
		return nil, err
	}
	provider := c.req.PathValue("provider")
	if !slices.Contains(socialProviders, provider) {
		return nil, invalid("provider_not_available", "The provider is not enabled")
	}
	to, err := url.Parse(in.RedirectURL)
	if _, used := c.flows.get(in.State, c.now); used || in.State == "" || err != nil || in.RedirectURL != "" && !strings.HasPrefix(to.Scheme, "http") {
		return nil, refuse(http.StatusBadRequest, "", "The state must be new, and the redirect an http or https URL")
	}
	c.flows.put(in.State, &flow{provider: provider, redirectURL: in.RedirectURL}, c.now, flowLife)
	return nil, nil
}

// Authorize plays the person at a social provider: it takes the provider's URL
// and signs in there as username, or declines if that is empty. It returns the
// URL that the browser would be sent to next, which is empty for a flow that polls.
func (s *Server) Authorize(providerURL, username string) (next string, err error) {
	u, err := url.Parse(providerURL)
	if err != nil {
		return "", errors.New("stepuptest: the provider's URL does not parse")
	}
	s.locked(func() { next, err = s.authorize(u, username) })
	return next, err
}

func (s *Server) authorize(u *url.URL, username string) (string, error) {
	query := u.Query()
	f, ok := s.flows.get(query.Get("state"), s.Now())
	if !ok || f.done || u.Path != "/provider/"+f.provider+"/authorize" {
		return "", errors.New("stepuptest: the provider does not know this state")
	}
	clientParam := "client_id"
	if f.provider == "tiktok" {
		clientParam = "client_key"
	}
	if query.Get(clientParam) != socialClientID || query.Get("redirect_uri") != s.providerRedirect(f.provider) ||
		!slices.Contains(strings.Fields(query.Get("response_type")), "code") {
		return "", errors.New("stepuptest: the client, redirect_uri or response_type is wrong")
	}
	if f.challenge = query.Get("code_challenge"); slices.Contains(pkceProviders, f.provider) && (f.challenge == "" || query.Get("code_challenge_method") != "S256") {
		return "", errors.New("stepuptest: the provider requires PKCE with S256")
	}
	if f.done, f.username = true, username; username != "" {
		f.code = rand.Text()
	}
	if f.redirectURL == "" {
		return "", nil
	}
	next, _ := url.Parse(f.redirectURL) // initAuth has parsed it
	result := next.Query()
	if result.Set("dynamicOauthState", query.Get("state")); f.code == "" {
		result.Set("error", "access_denied")
	} else {
		result.Set("dynamicOauthCode", f.code)
	}
	next.RawQuery = result.Encode()
	return next.String(), nil
}

var providerPage = template.Must(template.New("").Parse(`<!doctype html><title>Sandbox provider</title>
<form>{{range $name, $values := .}}<input type="hidden" name="{{$name}}" value="{{index $values 0}}">{{end}}
<label>Sign in as <input name="login" autofocus></label> <button>Continue</button> Leave it empty to decline.</form>`))

// serveProvider is Authorize for a real browser.
func (s *Server) serveProvider(w http.ResponseWriter, req *http.Request) {
	query := req.URL.Query()
	if !query.Has("login") {
		_ = providerPage.Execute(w, query)
		return
	}
	switch next, err := s.Authorize(req.URL.String(), query.Get("login")); {
	case err != nil:
		http.Error(w, err.Error(), http.StatusBadRequest)
	case next != "":
		http.Redirect(w, req, next, http.StatusFound) //nolint:gosec // where initAuth said to go
	default:
		http.Error(w, "You can close this tab.", http.StatusOK)
	}
}

var errNoFlow = invalid("invalid_verification", "The state or the code is unknown, has expired or has been used")

func (c *call) oauthResult() (any, error) {
	var in oauthJSON
	if err := c.decode(&in); err != nil {
		return nil, err
	}
	f, ok := c.flows.get(in.State, c.now)
	if !ok || f.provider != c.req.PathValue("provider") {
		return nil, errNoFlow
	}
	out := struct {
		Status string `json:"status"`
		Code   string `json:"code,omitempty"`
		Error  string `json:"error,omitempty"`
	}{Status: "pending", Code: f.code}
	if f.done {
		if out.Status = "completed"; f.code == "" {
			out.Error = "access_denied"
		}
	}
	return out, nil
}

func (c *call) proveSocial(in oauthJSON) (credential, error) {
	f, ok := c.flows.take(in.State, c.now)
	if !ok || f.provider != c.req.PathValue("provider") || f.code == "" || f.code != in.Code {
		return credential{}, errNoFlow
	}
	sum := sha256.Sum256([]byte(in.CodeVerifier))
	if f.challenge != "" && (len(in.CodeVerifier) < 43 || f.challenge != base64.RawURLEncoding.EncodeToString(sum[:])) {
		return credential{}, invalid("other_verify_failure", "The PKCE verifier does not match")
	}
	return socialCredential(f.provider, f.username), nil
}

func (c *call) socialSignIn() (any, error) {
	var in oauthJSON
	if err := c.decode(&in); err != nil {
		return nil, err
	}
	if err := c.checkCaptcha(in.CaptchaToken); err != nil {
		return nil, err
	}
	proved, err := c.proveSocial(in)
	if err != nil {
		return nil, err
	}
	return c.signIn(proved)
}

func (c *call) socialVerify() (any, error) {
	var in oauthJSON
	if err := c.decode(&in); err != nil {
		return nil, err
	}
	if err := c.admit(in.RequestedScopes); err != nil {
		return nil, err
	}
	proved, err := c.proveSocial(in)
	if err != nil {
		return nil, err
	}
	return c.conclude(proved, in.RequestedScopes)
}
