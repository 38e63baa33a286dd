package receiver

import (
	"crypto/ed25519"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/base64"
	"encoding/hex"
	"errors"
	"fmt"
	"net/http"
	"strconv"
	"strings"
	"time"

	standardwebhooks "github.com/standard-webhooks/standard-webhooks/libraries/go"
)

const tolerance = 5 * time.Minute // the same as the official library's

var errMismatch = errors.New("the signature does not match the secret")

// verify shares no code with the signer, so that it is a real check.
func verify(secret string, header http.Header, body []byte) error {
	switch {
	case header.Get("Webhook-Signature") == "":
		return verifyHex(secret, header, body)
	case strings.HasPrefix(secret, "whpk_"):
		return verifyEd25519(strings.TrimPrefix(secret, "whpk_"), header, body)
	}
	verifier, err := standardwebhooks.NewWebhook(secret)
	if err != nil {
		return errors.New("a Standard Webhooks secret is whsec_ and base64, or a public key that starts with whpk_")
	}
	err = verifier.Verify(body, header)
	if errors.Is(err, standardwebhooks.ErrNoMatchingSignature) {
		return errMismatch
	}
	return err
}

func verifyEd25519(encodedKey string, header http.Header, body []byte) error {
	key, err := base64.StdEncoding.DecodeString(encodedKey)
	if err != nil || len(key) != ed25519.PublicKeySize {
		return errors.New("a public key is whpk_ and the base64 of 32 bytes")
	}
	timestamp := header.Get("Webhook-Timestamp")
	seconds, err := strconv.ParseInt(timestamp, 10, 64)
	if err != nil || time.Since(time.Unix(seconds, 0)).Abs() > tolerance {
		return fmt.Errorf("the timestamp is not within %v of now", tolerance)
	}
	signed := fmt.Appendf(nil, "%s.%s.%s", header.Get("Webhook-Id"), timestamp, body)
	for candidate := range strings.FieldsSeq(header.Get("Webhook-Signature")) {
		encoded, ok := strings.CutPrefix(candidate, "v1a,")
		if signature, err := base64.StdEncoding.DecodeString(encoded); ok && err == nil && ed25519.Verify(key, signed, signature) {
			return nil
		}
	}
	return errMismatch
}

// verifyHex checks the formats that send a hex HMAC of the body alone.
func verifyHex(secret string, header http.Header, body []byte) error {
	mac := hmac.New(sha256.New, []byte(secret))
	mac.Write(body)
	want := hex.AppendEncode(nil, mac.Sum(nil))
	err := errors.New("the request has no signature header")
	for name := range header {
		if !strings.Contains(name, "Signature") {
			continue
		}
		if hmac.Equal([]byte(strings.TrimPrefix(header.Get(name), "sha256=")), want) {
			return nil
		}
		err = errMismatch
	}
	return err
}
