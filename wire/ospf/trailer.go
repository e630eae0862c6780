package ospf

import (
	"crypto/hmac"
	"slices"
)

// A Trailer is OSPFv3's authentication trailer (RFC 7166 §4.1), but for its digest.
type Trailer struct {
	// KeyID is the Security Association ID.
	KeyID    uint16
	Sequence uint64
	// DigestLen tells the algorithm.
	DigestLen int
}

const trailerHeaderLen, trailerHMAC = 16, 1

// TrailerSecrets returns what Verify and Marshal take for a key of OSPFv3's. The first is the key and
// the protocol ID of RFC 7166 §4.4. The second has the ID's bytes swapped, as FRR had them before 9.1.
func TrailerSecrets(key []byte) [][]byte {
	return [][]byte{slices.Concat(key, []byte{0, 1}), slices.Concat(key, []byte{1, 0})}
}

// withTrailer decodes the trailer that begins at an offset of the IP payload b.
func (p Packet) withTrailer(b []byte, at int) (Packet, error) {
	t := b[at:]
	if len(t) < trailerHeaderLen || be.Uint16(t) != trailerHMAC || int(be.Uint16(t[2:])) != len(t) {
		return Packet{}, malformed("the %d bytes after a packet are no authentication trailer", len(t))
	}
	p.Auth.Type, p.signed, p.digest = AuthCryptographic, b[:at+trailerHeaderLen], t[trailerHeaderLen:]
	p.Trailer = Trailer{KeyID: be.Uint16(t[6:]), Sequence: be.Uint64(t[8:]), DigestLen: len(p.digest)}
	return p, nil
}

func (p Packet) appendTrailer(b, secret []byte) ([]byte, error) {
	b = be.AppendUint16(be.AppendUint16(b, trailerHMAC), uint16(trailerHeaderLen+p.Trailer.DigestLen))
	b = be.AppendUint64(be.AppendUint16(append(b, 0, 0), p.Trailer.KeyID), p.Trailer.Sequence)
	sum, err := p.trailerDigest(b, secret)
	return append(b, sum...), err
}

// trailerDigest is that of RFC 7166 §4.5. FRR has HMAC-MD5 too.
func (p Packet) trailerDigest(signed, secret []byte) ([]byte, error) {
	size := p.Trailer.DigestLen
	algorithm, err := hashOfSize(size)
	if err != nil {
		return nil, err
	}
	if len(secret) > size {
		h := algorithm()
		h.Write(secret)
		secret = h.Sum(nil)
	}
	source := p.Source.As16()
	mac := hmac.New(algorithm, secret)
	mac.Write(signed)
	mac.Write(source[:])
	mac.Write(apad(size - len(source)))
	return mac.Sum(nil), nil
}
