package deliver

import (
	"crypto/ed25519"
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"encoding/base64"
	"encoding/hex"
	"errors"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"time"
)

const (
	signingHMAC    = "hmac"
	signingEd25519 = "ed25519"

	hmacPrefix    = "whsec_"
	privatePrefix = "whsk_"
	publicPrefix  = "whpk_"
)

var b64 = base64.StdEncoding

// GenerateSecret returns a new random secret that suits every format.
func GenerateSecret() string { return generateSecret(signingHMAC) }

func generateSecret(signing string) string {
	random := make([]byte, 32)
	rand.Read(random)
	if signing == signingEd25519 {
		return privatePrefix + b64.EncodeToString(ed25519.NewKeyFromSeed(random))
	}
	return hmacPrefix + b64.EncodeToString(random)
}

func signingOf(secret string) string {
	if strings.HasPrefix(secret, privatePrefix) {
		return signingEd25519
	}
	return signingHMAC
}

// A key is a secret that is ready to sign.
type key struct {
	mac     []byte
	private ed25519.PrivateKey
	until   time.Time // zero if it does not expire
}

func (f *Format) parseKey(secret string) (key, error) {
	if !f.standard() {
		return key{mac: []byte(secret)}, nil
	}
	if encoded, ok := strings.CutPrefix(secret, privatePrefix); ok {
		raw, err := b64.DecodeString(encoded)
		if err != nil || len(raw) != ed25519.SeedSize && len(raw) != ed25519.PrivateKeySize {
			return key{}, errors.New("an Ed25519 key is whsk_ and the base64 of 32 or 64 bytes")
		}
		return key{private: ed25519.NewKeyFromSeed(raw[:ed25519.SeedSize])}, nil
	}
	raw, err := b64.DecodeString(strings.TrimPrefix(secret, hmacPrefix))
	if err != nil || len(raw) < 24 || len(raw) > 64 {
		return key{}, errors.New("this format needs whsec_ and the base64 of 24 to 64 bytes; " +
			"leave the secret out to have one generated, or make one with: echo whsec_$(openssl rand -base64 32)")
	}
	return key{mac: raw}, nil
}

func (k key) public() string {
	if k.private == nil {
		return ""
	}
	return publicPrefix + b64.EncodeToString(k.private[ed25519.SeedSize:])
}

func (k key) hmac(head string, body []byte) []byte {
	mac := hmac.New(sha256.New, k.mac)
	mac.Write([]byte(head))
	mac.Write(body)
	return mac.Sum(nil)
}

// signs reports whether the signature needs the header called name.
func (f *Format) signs(name string) bool {
	if f.standard() {
		return containsFold([]string{"webhook-id", "webhook-timestamp", "webhook-signature"}, name)
	}
	return strings.EqualFold(name, f.Signature.Header)
}

// signStandard signs with every key that is still valid.
func signStandard(header http.Header, keys []key, id string, body []byte, now time.Time) {
	timestamp := strconv.FormatInt(now.Unix(), 10)
	head := id + "." + timestamp + "."
	signatures := make([]string, 0, 2)
	for _, k := range keys {
		switch {
		case !k.until.IsZero() && now.After(k.until):
		case k.private != nil:
			signatures = append(signatures, "v1a,"+b64.EncodeToString(ed25519.Sign(k.private, slices.Concat([]byte(head), body))))
		default:
			signatures = append(signatures, "v1,"+b64.EncodeToString(k.hmac(head, body)))
		}
	}
	header["webhook-id"] = []string{id}
	header["webhook-timestamp"] = []string{timestamp}
	header["webhook-signature"] = []string{strings.Join(signatures, " ")}
}

// signHMAC sets the format's own signature header.
func (f *format) signHMAC(header http.Header, k key, sc *scope, body []byte) error {
	head, err := f.signedPrefix.string(sc)
	if err != nil {
		return err
	}
	prefix, err := f.prefix.string(sc)
	if err != nil {
		return err
	}
	encode := hex.EncodeToString
	if f.Signature.Encoding == "base64" {
		encode = b64.EncodeToString
	}
	header[f.Signature.Header] = []string{headerValue(prefix) + encode(k.hmac(head, body))}
	return nil
}
