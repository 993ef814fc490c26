package stepuptest

import (
	"crypto/rand"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"time"

	"github.com/pquerna/otp/totp"
)

const (
	totpPeriod  = 30 // seconds
	maxWrongMFA = 5
)

type totpDevice struct {
	id, secret string
	confirmed  bool
	createdAt  time.Time
	verifiedAt time.Time        // zero until it is confirmed
	used       map[int64]bool   // the periods whose codes have been accepted
	madeUp     ledger[struct{}] // codes that User.Answer gave when the real ones were used
}

func (u *User) hasMFA() bool {
	hasApp := slices.ContainsFunc(u.devices, func(d *totpDevice) bool { return d.confirmed })
	return hasApp || len(u.passkeys) > 0 && !u.server.settings.SignInPasskeys
}

// AddTOTP gives the user a confirmed authenticator app, and recovery codes.
func (u *User) AddTOTP() (id, secret string) {
	u.server.locked(func() {
		d := u.newDevice()
		u.confirm(d)
		id, secret = d.id, d.secret
	})
	return id, secret
}

func (u *User) newDevice() *totpDevice {
	d := &totpDevice{id: newID(), secret: (rand.Text() + rand.Text())[:32], used: map[int64]bool{}}
	d.createdAt = u.server.Now().UTC()
	u.devices = append(u.devices, d)
	return d
}

func (u *User) confirm(d *totpDevice) {
	d.confirmed, d.verifiedAt = true, u.server.Now().UTC()
	u.ensureRecovery()
}

// device returns the device with this id. For an empty id it returns the first
// confirmed device or, if none is confirmed, the newest.
func (u *User) device(id string) *totpDevice {
	i := slices.IndexFunc(u.devices, func(d *totpDevice) bool { return d.id == id || id == "" && d.confirmed })
	if i < 0 && id == "" {
		i = len(u.devices) - 1
	}
	if i < 0 {
		return nil
	}
	return u.devices[i]
}

// acceptable returns the unused codes from one period before now to one after.
func (d *totpDevice) acceptable(now time.Time) (codes []string, periods []int64) {
	current := now.Unix() / totpPeriod
	maps.DeleteFunc(d.used, func(period int64, _ bool) bool { return period < current-10 })
	for _, period := range []int64{current, current + 1, current - 1} {
		if code, err := totp.GenerateCode(d.secret, time.Unix(period*totpPeriod, 0)); err == nil && !d.used[period] {
			codes, periods = append(codes, code), append(periods, period)
		}
	}
	return codes, periods
}

// unusedCode returns a code that is still good if the period turns before it is sent.
func (d *totpDevice) unusedCode(now time.Time) string {
	codes, periods := d.acceptable(now)
	if len(codes) > 0 && periods[0] >= now.Unix()/totpPeriod {
		return codes[0]
	}
	code := randomCode()
	d.madeUp.put(code, struct{}{}, now, 2*totpPeriod*time.Second)
	return code
}

// spend reports whether code is good, and uses it up.
func (d *totpDevice) spend(code string, now time.Time) bool {
	if _, ok := d.madeUp.take(code, now); ok {
		return true
	}
	codes, periods := d.acceptable(now)
	i := slices.Index(codes, code)
	if i >= 0 {
		d.used[periods[i]] = true
	}
	return i >= 0
}

func (c *call) registerTOTP() (any, error) {
	c.user.devices = slices.DeleteFunc(c.user.devices, func(d *totpDevice) bool { return !d.confirmed })
	d := c.user.newDevice()
	return struct {
		ID     string `json:"id"`
		Type   string `json:"type"`
		Secret string `json:"secret"`
		URI    string `json:"uri"`
	}{d.id, "totp", d.secret, "otpauth://totp/Sandbox:" + url.PathEscape(c.user.Email) + "?secret=" + d.secret + "&issuer=Sandbox"}, nil
}

// lockout counts wrong MFA codes in a row.
type lockout struct {
	count int
	last  time.Time
}

type factorJSON struct {
	ID, Code        string
	RequestedScopes []string
}

// proveFactor does what the MFA routes share. check is the route's own test.
func (c *call) proveFactor(check func(factorJSON) error) (any, error) {
	var in factorJSON
	if err := c.decode(&in); err != nil {
		return nil, err
	}
	if at := c.session.step; at != finished && (at != stepMFA || len(in.RequestedScopes) > 0) {
		return nil, errUnauthorized
	}
	if err := c.checkScopes(in.RequestedScopes...); err != nil {
		return nil, err
	}
	wrong := &c.user.wrongCodes
	if c.settings.RateLimits && wrong.count >= maxWrongMFA && c.now.Sub(wrong.last) < codeLife {
		return nil, invalid("mfa_rate_limited", "Too many wrong codes")
	}
	if err := check(in); err != nil {
		*wrong = lockout{wrong.count + 1, c.now}
		return nil, err
	}
	*wrong = lockout{}
	c.passMFA()
	return c.verified(in.RequestedScopes...), nil
}

var (
	errWrongMFA = invalid("mfa_invalid_code", "The code is wrong")
	errNoDevice = invalid("mfa_device_not_found", "The user has no such device")
)

func (c *call) proveTOTP() (any, error) {
	return c.proveFactor(func(in factorJSON) error {
		d := c.user.device(in.ID)
		// An unconfirmed device can be confirmed, and proves nothing until then.
		confirming := len(in.RequestedScopes) == 0 && c.session.may(enrolment)
		if d == nil || !d.confirmed && !confirming {
			return errNoDevice
		}
		if !d.spend(in.Code, c.now) {
			return errWrongMFA
		}
		if !d.confirmed {
			c.user.confirm(d)
		}
		return nil
	})
}

func (c *call) deleteDevice() (any, error) {
	return deleteFactor(c.user, &c.user.devices, func(d *totpDevice) bool { return d.id == c.req.PathValue("id") })
}

func deleteFactor[T any](u *User, factors *[]T, match func(T) bool) (any, error) {
	if !slices.ContainsFunc(*factors, match) {
		return nil, refuse(http.StatusNotFound, "", "The user has no such factor")
	}
	if *factors = slices.DeleteFunc(*factors, match); !u.hasMFA() {
		u.recovery = nil
	}
	return nil, nil
}

type deviceJSON struct {
	ID       string `json:"id"`
	Type     string `json:"type"`
	Verified bool   `json:"verified"`
	Default  bool   `json:"default"`

	CreatedAt  time.Time `json:"createdAt"`
	VerifiedAt time.Time `json:"verifiedAt,omitzero"`
}

func (u *User) devicesJSON(confirmedOnly bool) []deviceJSON {
	devices := []deviceJSON{}
	for _, d := range u.devices {
		if d.confirmed || !confirmedOnly {
			devices = append(devices, deviceJSON{
				ID: d.id, Type: "totp", Verified: d.confirmed, Default: d.confirmed && d == u.device(""),
				CreatedAt: d.createdAt, VerifiedAt: d.verifiedAt,
			})
		}
	}
	return devices
}

func (c *call) listDevices() (any, error) {
	return struct {
		Count   int          `json:"count"`
		Devices []deviceJSON `json:"devices"`
	}{len(c.user.devices), c.user.devicesJSON(false)}, nil
}

func (c *call) listFactors() (any, error) {
	return struct {
		Devices  []deviceJSON     `json:"devices"`
		Passkeys []*registeredKey `json:"passkeys"`
		HasMFA   bool             `json:"userHasVerifiedMfaMethods"`
	}{c.user.devicesJSON(c.req.URL.Query().Get("verifiedOnly") == "true"), append([]*registeredKey{}, c.user.passkeys...), c.user.hasMFA()}, nil
}
