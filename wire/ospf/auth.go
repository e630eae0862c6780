package ospf

import (
	"crypto/hmac"
	"crypto/md5"
	"crypto/sha1"
	"crypto/sha256"
	"crypto/sha512"
	"fmt"
	"hash"
	"slices"
)

// An AuthType is the way in which a packet is authenticated.
type AuthType uint16

// The authentication types of RFC 2328 §D.
const (
	AuthNone          AuthType = 0
	AuthSimple        AuthType = 1
	AuthCryptographic AuthType = 2
)

// Auth is the authentication part of a packet's header.
type Auth struct {
	Type AuthType
	// Data is the password, or the key ID, digest length and sequence number.
	Data [8]byte
}

// KeyID names the key of cryptographic authentication.
func (a Auth) KeyID() uint8 { return a.Data[2] }

// Sequence is the sequence number of cryptographic authentication.
func (a Auth) Sequence() uint32 { return be.Uint32(a.Data[4:]) }

// WithSequence returns cryptographic authentication with another sequence number.
func (a Auth) WithSequence(number uint32) Auth {
	be.PutUint32(a.Data[4:], number)
	return a
}

func (a Auth) digestLen() int { return int(a.Data[3]) }

// KeyID names the key of cryptographic authentication, in either version.
func (p Packet) KeyID() uint16 {
	if p.Version == V3 {
		return p.Trailer.KeyID
	}
	return uint16(p.Auth.KeyID())
}

// Sequence is the sequence number of cryptographic authentication, in either version.
func (p Packet) Sequence() uint64 {
	if p.Version == V3 {
		return p.Trailer.Sequence
	}
	return uint64(p.Auth.Sequence())
}

// WithSequence returns the packet with another sequence number of cryptographic authentication.
func (p Packet) WithSequence(number uint64) Packet {
	if p.Version == V3 {
		p.Trailer.Sequence = number
	} else {
		p.Auth = p.Auth.WithSequence(uint32(number))
	}
	return p
}

// Verify reports whether secret made the digest of a packet from ParsePacket.
func (p Packet) Verify(secret []byte) bool {
	if p.Version == V3 {
		want, err := p.trailerDigest(p.signed, secret)
		return err == nil && hmac.Equal(want, p.digest)
	}
	want, err := digest(p.signed, secret, len(p.digest))
	return err == nil && hmac.Equal(want, p.digest)
}

// digest picks the algorithm by the digest's size: keyed MD5 (RFC 2328 §D.4.3)
// or HMAC-SHA (RFC 5709 §3.3). The secret goes to HMAC as it is, as in FRR;
// RFC 5709 would first hash one longer than the digest.
func digest(packet, secret []byte, size int) ([]byte, error) {
	if size == md5.Size {
		var key [md5.Size]byte
		copy(key[:], secret)
		sum := md5.Sum(slices.Concat(packet, key[:]))
		return sum[:], nil
	}
	algorithm, err := hashOfSize(size)
	if err != nil {
		return nil, err
	}
	mac := hmac.New(algorithm, secret)
	mac.Write(packet)
	mac.Write(apad(size))
	return mac.Sum(nil), nil
}

// apad stands in the digest's place while that is calculated.
func apad(size int) []byte { return slices.Repeat([]byte{0x87, 0x8f, 0xe1, 0xf3}, size/4) }

func hashOfSize(size int) (func() hash.Hash, error) {
	switch size {
	case md5.Size:
		return md5.New, nil
	case sha1.Size:
		return sha1.New, nil
	case sha256.Size:
		return sha256.New, nil
	case sha512.Size384:
		return sha512.New384, nil
	case sha512.Size:
		return sha512.New, nil
	}
	return nil, fmt.Errorf("no known algorithm makes a digest of %d bytes", size)
}
