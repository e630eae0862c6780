package pcep

import (
	"cmp"
	"fmt"
	"net/netip"
)

// StatefulFlags is the flags of the STATEFUL-PCE-CAPABILITY TLV.
type StatefulFlags uint32

// The flags.
const (
	CanUpdate       StatefulFlags = 0x001 // U, RFC 8231 §7.1.1
	CanInitiate     StatefulFlags = 0x004 // I, RFC 8281 §4.1
	CanReportP2MP   StatefulFlags = 0x040 // N, RFC 8623
	CanUpdateP2MP   StatefulFlags = 0x080 // M, RFC 8623
	CanInitiateP2MP StatefulFlags = 0x100 // P, RFC 8623
)

// SRP is the Stateful PCE Request Parameters object (RFC 8231 §7.2).
type SRP struct {
	// ID is 0 in a report that answers no request.
	ID     uint32
	Remove bool // R, RFC 8281 §5.2
	Setup  SetupType
}

func (SRP) kind() (Class, uint8) { return ClassSRP, 1 }

func (s SRP) appendTo(b []byte) []byte {
	b = be.AppendUint32(be.AppendUint32(b, bit[uint32](s.Remove, 1)), s.ID)
	if s.Setup != SetupRSVP {
		b = appendTLV(b, tlvSetupType, []byte{0, 0, 0, byte(s.Setup)})
	}
	return b
}

func decodeSRP(o Object) (Body, error) {
	s, hasSetup := SRP{ID: be.Uint32(o.Data[4:]), Remove: o.Data[3]&1 != 0}, false
	err := walkTLVs(o.Data[8:], func(typ uint16, v []byte) {
		if typ == tlvSetupType && !hasSetup { // RFC 8408 §4
			s.Setup, hasSetup = SetupType(v[3]), true
		}
	})
	return s, err
}

// PLSPID is a client's number for one of its LSPs, of 20 bits. 0 is none.
type PLSPID uint32

// LSPStatus is the operational status of an LSP (RFC 8231 §7.3).
type LSPStatus uint8

// The statuses.
const (
	StatusDown LSPStatus = iota
	StatusUp
	StatusActive
	StatusGoingDown
	StatusGoingUp

	statusMask = 7
)

var statusNames = [statusMask + 1]string{"down", "up", "active", "going-down", "going-up"}

func (s LSPStatus) String() string {
	return cmp.Or(statusNames[s&statusMask], fmt.Sprintf("status %d", uint8(s)))
}

// LSP is the LSP object (RFC 8231 §7.3).
type LSP struct {
	ID         PLSPID
	Delegate   bool // D
	Sync       bool // S
	Remove     bool // R
	AdminUp    bool // A
	Status     LSPStatus
	Created    bool // C, RFC 8281 §5.3.1
	P2MP       bool // N, RFC 8623
	Fragment   bool // F, RFC 8623: more fragments follow
	Compressed bool // E, RFC 8623

	// Name is the symbolic path name. It may hold any bytes.
	Name string
	// Identifiers has no valid Sender where the object has no such TLV.
	Identifiers LSPIdentifiers
	// ErrorCode is the LSP-ERROR-CODE TLV, or 0.
	ErrorCode uint32
	// Speaker is the SPEAKER-ENTITY-ID of the PCE that created the LSP.
	Speaker string
}

// LSPIdentifiers is the LSP-IDENTIFIERS TLV or, for a tree, the P2MP-LSP-IDENTIFIERS TLV.
// Its addresses are of one family.
type LSPIdentifiers struct {
	Sender netip.Addr
	// Instance is RSVP's LSP ID, which tells the paths of a make-before-break apart.
	Instance, Tunnel uint16
	ExtendedTunnel   netip.Addr
	// A path has an Endpoint. A tree has none, and has a P2MPID.
	Endpoint netip.Addr
	P2MPID   uint32
}

const (
	lspDelegate   = 0x001
	lspSync       = 0x002
	lspRemove     = 0x004
	lspAdminUp    = 0x008
	lspCreated    = 0x080
	lspP2MP       = 0x100
	lspFragment   = 0x200
	lspCompressed = 0x400
)

func (LSP) kind() (Class, uint8) { return ClassLSP, 1 }

func (l LSP) appendTo(b []byte) []byte {
	b = be.AppendUint32(b, uint32(l.ID)<<12|uint32(l.Status&statusMask)<<4|
		bit[uint32](l.Delegate, lspDelegate)|bit[uint32](l.Sync, lspSync)|bit[uint32](l.Remove, lspRemove)|
		bit[uint32](l.AdminUp, lspAdminUp)|bit[uint32](l.Created, lspCreated)|bit[uint32](l.P2MP, lspP2MP)|
		bit[uint32](l.Fragment, lspFragment)|bit[uint32](l.Compressed, lspCompressed))
	if l.Name != "" {
		b = appendTLV(b, tlvName, []byte(l.Name))
	}
	if id := l.Identifiers; id.Sender.IsValid() {
		v := appendAddr(be.AppendUint16(be.AppendUint16(appendAddr(nil, id.Sender), id.Instance), id.Tunnel), id.ExtendedTunnel)
		if id.Endpoint.IsValid() {
			b = appendTLV(b, uint16(family(id.Sender, tlvIdentifiers4)), appendAddr(v, id.Endpoint))
		} else {
			b = appendTLV(b, uint16(family(id.Sender, tlvTreeIdentifiers4)), be.AppendUint32(v, id.P2MPID))
		}
	}
	if l.ErrorCode != 0 {
		b = appendTLV(b, tlvLSPError, be.AppendUint32(nil, l.ErrorCode))
	}
	if l.Speaker != "" {
		b = appendTLV(b, tlvSpeaker, []byte(l.Speaker))
	}
	return b
}

func decodeLSP(o Object) (Body, error) {
	f := be.Uint32(o.Data)
	l := LSP{
		ID: PLSPID(f >> 12), Status: LSPStatus(f >> 4 & statusMask),
		Delegate: f&lspDelegate != 0, Sync: f&lspSync != 0, Remove: f&lspRemove != 0, AdminUp: f&lspAdminUp != 0,
		Created: f&lspCreated != 0, P2MP: f&lspP2MP != 0, Fragment: f&lspFragment != 0, Compressed: f&lspCompressed != 0,
	}
	err := walkTLVs(o.Data[4:], func(typ uint16, v []byte) {
		switch typ {
		case tlvName:
			l.Name = string(v)
		case tlvIdentifiers4, tlvIdentifiers6, tlvTreeIdentifiers4, tlvTreeIdentifiers6:
			l.Identifiers = decodeIdentifiers(typ, v)
		case tlvLSPError:
			l.ErrorCode = be.Uint32(v)
		case tlvSpeaker:
			l.Speaker = string(v)
		}
	})
	return l, err
}

func decodeIdentifiers(typ uint16, v []byte) LSPIdentifiers {
	n := 4
	if typ == tlvIdentifiers6 || typ == tlvTreeIdentifiers6 {
		n = 16
	}
	id := LSPIdentifiers{Sender: addrFrom(v[:n]), Instance: be.Uint16(v[n:]), Tunnel: be.Uint16(v[n+2:]), ExtendedTunnel: addrFrom(v[n+4:][:n])}
	if last := v[2*n+4:]; typ == tlvIdentifiers4 || typ == tlvIdentifiers6 {
		id.Endpoint = addrFrom(last[:n])
	} else {
		id.P2MPID = be.Uint32(last)
	}
	return id
}

// S2LS is the status of the leaves of the END-POINTS before it (RFC 8623).
type S2LS struct{ Status LSPStatus }

func (S2LS) kind() (Class, uint8)       { return ClassS2LS, 1 }
func (s S2LS) appendTo(b []byte) []byte { return append(b, 0, 0, 0, byte(s.Status&statusMask)) }

// Vendor is the VENDOR-INFORMATION object (RFC 7470). Its Data is a multiple of 4 bytes.
type Vendor struct {
	Enterprise uint32
	Data       []byte
}

const (
	enterpriseCisco = 9
	ciscoColor      = 0x00010004 // type 1, length 4
)

// ColorObject returns the object in which Cisco's routers and FRR's pathd take an SR policy's colour.
func ColorObject(color uint32) Vendor {
	return Vendor{enterpriseCisco, be.AppendUint32(be.AppendUint32(nil, ciscoColor), color)}
}

// IsColor reports whether the object is one that ColorObject returns.
func (v Vendor) IsColor() bool {
	return v.Enterprise == enterpriseCisco && len(v.Data) >= 8 && be.Uint32(v.Data) == ciscoColor
}

func (Vendor) kind() (Class, uint8)       { return ClassVendor, 1 }
func (v Vendor) appendTo(b []byte) []byte { return append(be.AppendUint32(b, v.Enterprise), v.Data...) }

func decodeVendor(o Object) (Body, error) { return Vendor{be.Uint32(o.Data), o.Data[4:]}, nil }

// AssociationType is the kind of group that an ASSOCIATION object names.
type AssociationType uint16

// AssociationSRPolicy groups the candidate paths of an SR policy. It constrains none of them.
const AssociationSRPolicy AssociationType = 6

// Association is the ASSOCIATION object (RFC 8697 §6.1), without its TLVs.
type Association struct {
	Remove bool
	Type   AssociationType
	ID     uint16
	Source netip.Addr
}

func (a Association) kind() (Class, uint8) { return ClassAssociation, family(a.Source, 1) }

func (a Association) appendTo(b []byte) []byte {
	b = be.AppendUint16(be.AppendUint32(b, bit[uint32](a.Remove, 1)), uint16(a.Type))
	return appendAddr(be.AppendUint16(b, a.ID), a.Source)
}

func decodeAssociation(o Object) (Body, error) {
	d, end := o.Data, 12
	if o.Type == 2 {
		end = 24
	}
	if len(d) < end {
		return nil, malformed("an association of %d bytes", len(d))
	}
	return Association{d[3]&1 != 0, AssociationType(be.Uint16(d[4:])), be.Uint16(d[6:]), addrFrom(d[8:end])}, nil
}

// LSPUnit is one state report of a PCRpt, or one request of a PCUpd or PCInitiate: perhaps an
// SRP object, an LSP object, and the objects up to the next. It may be longer than a message.
type LSPUnit struct {
	SRP SRP
	LSP LSP
	// NoLSP is set where the LSP object is missing.
	NoLSP   bool
	Objects Objects
}

// LSPUnits splits a PCRpt, PCUpd or PCInitiate. The result aliases the message.
func (m Message) LSPUnits() ([]LSPUnit, error) {
	var units []LSPUnit
	start, pos := 0, 0
	for o := range m.Objects.All() {
		var body Body
		if (o.Class == ClassSRP || o.Class == ClassLSP) && o.Type == 1 {
			var err error
			if body, err = o.Decode(); err != nil {
				return nil, err
			}
		}
		_, isLSP := body.(LSP)
		afterSRP := len(units) > 0 && units[len(units)-1].NoLSP && start == pos
		if len(units) == 0 || body != nil && (!isLSP || !afterSRP) {
			units = append(units, LSPUnit{NoLSP: true})
		}
		u := &units[len(units)-1]
		pos += HeaderLen + len(o.Data)
		switch b := body.(type) {
		case SRP:
			u.SRP, start = b, pos
		case LSP:
			u.LSP, u.NoLSP, start = b, false, pos
		default:
			u.Objects = m.Objects[start:pos:pos]
		}
	}
	return units, nil
}

// AppendFragments is Unit.AppendFragments for an LSP. Only a tree can be cut (RFC 8623).
func (u LSPUnit) AppendFragments(b []byte, t MessageType, limit int) ([]byte, int, error) {
	lsp := u.LSP
	lsp.Fragment = false
	head := Objects(nil).Append(u.SRP)
	flagsAt := len(head) + HeaderLen
	head = head.Append(lsp)
	if lsp.P2MP {
		return appendFragments(b, t, limit, head, u.Objects, flagsAt, lspFragment)
	}
	b, err := Message{t, append(head, u.Objects...)}.AppendBinary(b)
	return b, 1, err
}
