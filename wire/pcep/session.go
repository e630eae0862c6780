package pcep

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"
	"unicode"
)

// Open is the OPEN object (RFC 5440 §7.3).
type Open struct {
	Keepalive uint8 // seconds; 0 for none
	DeadTimer uint8 // seconds; 0 for none
	SessionID uint8

	// SegmentRouting announces the setup types RSVP-TE and SR (RFC 8664 §4.1).
	SegmentRouting bool
	// NoRSVP, with SegmentRouting, announces SR alone.
	NoRSVP bool
	// MaxSIDs is a client's maximum SID depth; 0 for no limit.
	MaxSIDs    uint8
	Objectives []Objective // RFC 5541 §2.1
	P2MP       bool        // RFC 8306 §3.1.2
	// Stateful says that the Open has the STATEFUL-PCE-CAPABILITY TLV, and StatefulFlags are its flags.
	Stateful      bool
	StatefulFlags StatefulFlags
	// Features is zero for a speaker that knows nothing of forward search.
	Features Features
	// Domain is the domain that a speaker with FeatureSequential computes for.
	Domain Domain
}

func (Open) kind() (Class, uint8) { return ClassOpen, 1 }

func (o Open) appendTo(b []byte) []byte {
	b = append(b, version<<5, o.Keepalive, o.DeadTimer, o.SessionID)
	// FRR's pathd stops reading at the first TLV that it does not know, so those it knows come first.
	if o.Stateful {
		b = appendTLV(b, tlvStateful, be.AppendUint32(nil, uint32(o.StatefulFlags)))
	}
	if o.SegmentRouting {
		types := []byte{0, 0, 0, 2, byte(SetupRSVP), byte(SetupSR), 0, 0}
		if o.NoRSVP {
			types = []byte{0, 0, 0, 1, byte(SetupSR), 0, 0, 0}
		}
		capability := []byte{0, 0, bit[uint8](o.MaxSIDs == 0, srNoLimit), o.MaxSIDs}
		b = appendTLV(b, tlvSetupTypes, appendTLV(types, tlvSRCapability, capability))
	}
	if len(o.Objectives) > 0 {
		var codes []byte
		for _, of := range o.Objectives {
			codes = be.AppendUint16(codes, uint16(of))
		}
		b = appendTLV(b, tlvObjectives, codes)
	}
	if o.P2MP {
		b = appendTLV(b, tlvP2MPCapable, []byte{0, 0})
	}
	if o.Features != 0 {
		b = appendTLV(b, tlvCapability, o.Domain.appendTo(be.AppendUint32(nil, uint32(o.Features))))
	}
	return b
}

const srNoLimit = 0x01 // the X flag of RFC 8664 §4.1.2

func decodeOpen(obj Object) (Body, error) {
	d := obj.Data
	if v := d[0] >> 5; v != version {
		return nil, malformed("version %d", v)
	}
	o := Open{Keepalive: d[1], DeadTimer: d[2], SessionID: d[3]}
	var setupTypes, oldSR []byte
	err := walkTLVs(d[4:], func(typ uint16, v []byte) {
		switch {
		case typ == tlvSetupTypes && setupTypes == nil: // RFC 8408 §3: only the first counts
			setupTypes = v
		case typ == tlvSRCapability:
			oldSR = v
		case typ == tlvStateful:
			o.Stateful, o.StatefulFlags = true, StatefulFlags(be.Uint32(v))
		case typ == tlvObjectives:
			for ; len(v) >= 2; v = v[2:] {
				o.Objectives = append(o.Objectives, Objective(be.Uint16(v)))
			}
		case typ == tlvP2MPCapable:
			o.P2MP = true
		case typ == tlvCapability && len(v) == 4+domainLen && be.Uint32(v) != 0: // any other is someone else's experiment
			o.Features, o.Domain = Features(be.Uint32(v)), decodeDomain(v[4:])
		}
	})
	switch {
	case err != nil:
	case setupTypes != nil:
		err = o.readSetupTypes(setupTypes)
	case oldSR != nil: // speakers older than RFC 8664 put the sub-TLV at the top level
		o.SegmentRouting, o.MaxSIDs = true, bit(oldSR[2]&srNoLimit == 0, oldSR[3])
	}
	return o, err
}

// readSetupTypes reads the PATH-SETUP-TYPE-CAPABILITY TLV (RFC 8408 §3, RFC 8664 §5.1).
func (o *Open) readSetupTypes(v []byte) error {
	if len(v) < 4 || v[3] == 0 || len(v) < 4+int(v[3]) {
		return Errorf(MalformedObject, "the list of path setup types is empty or cut short")
	}
	types := v[4 : 4+int(v[3])]
	var sr []byte
	err := walkTLVs(v[min(4+(len(types)+3)&^3, len(v)):], func(typ uint16, v []byte) {
		if typ == tlvSRCapability && sr == nil {
			sr = v
		}
	})
	hasRSVP, hasSR := slices.Contains(types, byte(SetupRSVP)), slices.Contains(types, byte(SetupSR))
	switch {
	case err != nil:
		return Errorf(MalformedObject, "after the list of path setup types: %v", err)
	case !hasRSVP && !hasSR:
		return Errorf(MismatchedSetupType, "the path setup types %v include neither RSVP-TE nor SR", types)
	case !hasSR:
		return nil
	case sr == nil:
		return Error{Code: MissingSRCapability}
	case sr[2]&srNoLimit == 0 && sr[3] == 0:
		return Error{Code: ZeroMSD}
	}
	o.SegmentRouting, o.NoRSVP, o.MaxSIDs = true, !hasRSVP, bit(sr[2]&srNoLimit == 0, sr[3])
	return nil
}

// CloseReason is the Reason of a CLOSE object.
type CloseReason uint8

// The reasons of RFC 5440 §7.17.
const (
	CloseNoExplanation   CloseReason = 1
	CloseDeadTimer       CloseReason = 2
	CloseMalformed       CloseReason = 3
	CloseUnknownRequests CloseReason = 4
	CloseUnknownMessages CloseReason = 5
)

var closeReasonNames = map[CloseReason]string{
	CloseNoExplanation:   "no explanation",
	CloseDeadTimer:       "dead timer expired",
	CloseMalformed:       "malformed message",
	CloseUnknownRequests: "too many unknown requests or replies",
	CloseUnknownMessages: "too many unrecognised messages",
}

func (r CloseReason) String() string {
	return cmp.Or(closeReasonNames[r], fmt.Sprintf("reason %d", uint8(r)))
}

// Close is the CLOSE object.
type Close struct{ Reason CloseReason }

func (Close) kind() (Class, uint8)       { return ClassClose, 1 }
func (c Close) appendTo(b []byte) []byte { return append(b, 0, 0, 0, byte(c.Reason)) }

// Event is a Notification-type in the high byte and its value in the low.
type Event uint16

// The notifications of RFC 5440 §7.14, and two private ones that are sent only
// to a speaker with FeatureSequential.
const (
	ClientCancels Event = 1<<8 | 1
	PCECancels    Event = 1<<8 | 2
	Overloaded    Event = 2<<8 | 1
	OverloadOver  Event = 2<<8 | 2
	// ResourceLimit says that a client has reported more than the PCE will hold (RFC 8231 §6.1).
	ResourceLimit Event = 4<<8 | 1
	// StillWaiting says that the request of the RP beside it waits for another PCE.
	StillWaiting Event = 252<<8 | 1
	// TEDChanged is flooded among PCEs when a domain's topology changes.
	TEDChanged Event = 252<<8 | 2
)

// Notification is the NOTIFICATION object.
type Notification struct {
	Event    Event
	Duration time.Duration // of an overload; 0 if not given
	Change   Change        // of TEDChanged
}

// Change identifies one change of one domain's topology.
type Change struct {
	Domain Domain
	Serial uint64 // never 0
}

func (Notification) kind() (Class, uint8) { return ClassNotification, 1 }

func (n Notification) appendTo(b []byte) []byte {
	b = be.AppendUint32(b, uint32(n.Event))
	if n.Duration > 0 {
		b = appendTLV(b, tlvOverloadDuration, be.AppendUint32(nil, uint32(n.Duration/time.Second)))
	}
	if n.Change != (Change{}) {
		b = appendTLV(b, tlvChange, be.AppendUint64(n.Change.Domain.appendTo(nil), n.Change.Serial))
	}
	return b
}

func decodeNotification(o Object) (Body, error) {
	n := Notification{Event: Event(be.Uint16(o.Data[2:]))}
	err := walkTLVs(o.Data[4:], func(typ uint16, v []byte) {
		switch typ {
		case tlvOverloadDuration:
			n.Duration = time.Duration(be.Uint32(v)) * time.Second
		case tlvChange:
			n.Change = Change{decodeDomain(v), be.Uint64(v[8:])}
		}
	})
	return n, err
}

// Code is an Error-Type in the high byte and its Error-value in the low.
type Code uint16

// The errors that Pillion sends or acts on.
const (
	InvalidOpen            Code = 1<<8 | 1
	OpenWaitExpired        Code = 1<<8 | 2
	OpenUnacceptable       Code = 1<<8 | 3
	OpenNegotiable         Code = 1<<8 | 4
	OpenStillUnacceptable  Code = 1<<8 | 5
	ProposalUnacceptable   Code = 1<<8 | 6
	KeepWaitExpired        Code = 1<<8 | 7
	CapabilityNotSupported Code = 2 << 8
	UnknownObjectClass     Code = 3<<8 | 1
	UnknownObjectType      Code = 3<<8 | 2
	UnsupportedObjectClass Code = 4<<8 | 1
	UnsupportedParameter   Code = 4<<8 | 4
	PolicyViolation        Code = 5 << 8
	P2MPNotAllowed         Code = 5<<8 | 7
	MissingRP              Code = 6<<8 | 1
	MissingRRO             Code = 6<<8 | 2
	MissingEndPoints       Code = 6<<8 | 3
	MissingLSP             Code = 6<<8 | 8
	MissingERO             Code = 6<<8 | 9
	MissingIdentifiers     Code = 6<<8 | 11
	MissingS2LS            Code = 6<<8 | 13
	MissingTreeIdentifiers Code = 6<<8 | 14
	UnknownRequest         Code = 8 << 8
	SecondSession          Code = 9 << 8
	SecondSessionRefused   Code = 9<<8 | 1
	MandatoryFlagClear     Code = 10<<8 | 1
	EmptySRRecord          Code = 10<<8 | 7
	MissingName            Code = 10<<8 | 8
	DepthOverSessionMSD    Code = 10<<8 | 9
	MixedRecord            Code = 10<<8 | 10
	MalformedObject        Code = 10<<8 | 11
	MissingSRCapability    Code = 10<<8 | 12
	InconsistentSIDs       Code = 10<<8 | 20
	ZeroMSD                Code = 10<<8 | 21
	P2MPOutOfMemory        Code = 16<<8 | 1
	NoLeavesToReoptimise   Code = 17<<8 | 2
	InconsistentEndPoints  Code = 17<<8 | 4
	FragmentFailure        Code = 18<<8 | 1
	ReportFragmentFailure  Code = 18<<8 | 2
	NotDelegated           Code = 19<<8 | 1
	NotStateful            Code = 19<<8 | 5
	CannotRevoke           Code = 19<<8 | 7
	NotStatefulP2MP        Code = 19<<8 | 11
	ReportFailed           Code = 20<<8 | 1
	UnsupportedSetupType   Code = 21<<8 | 1
	MismatchedSetupType    Code = 21<<8 | 2
	NeedlessSpeakerID      Code = 23<<8 | 2
	LateStartTLS           Code = 25<<8 | 1
	StartTLSExpected       Code = 25<<8 | 2
	TLSUnavailable         Code = 25<<8 | 4
	StartTLSWaitExpired    Code = 25<<8 | 5
	UnsupportedAssociation Code = 26<<8 | 1
)

var codeNames = map[Code]string{
	InvalidOpen:            "invalid Open or another message in its place",
	OpenWaitExpired:        "no Open in time",
	OpenUnacceptable:       "unacceptable session characteristics",
	OpenNegotiable:         "unacceptable but negotiable session characteristics",
	OpenStillUnacceptable:  "second Open still unacceptable",
	ProposalUnacceptable:   "unacceptable proposal",
	KeepWaitExpired:        "no Keepalive in time",
	CapabilityNotSupported: "capability not supported",
	UnknownObjectClass:     "unrecognised object class",
	UnknownObjectType:      "unrecognised object type",
	UnsupportedObjectClass: "object class not supported",
	UnsupportedParameter:   "parameter not supported",
	PolicyViolation:        "policy violation",
	P2MPNotAllowed:         "P2MP computation not allowed",
	MissingRP:              "RP object missing",
	MissingRRO:             "RRO missing for a reoptimisation",
	MissingEndPoints:       "END-POINTS object missing",
	MissingLSP:             "LSP object missing",
	MissingERO:             "ERO missing",
	MissingIdentifiers:     "LSP-IDENTIFIERS TLV missing",
	MissingS2LS:            "S2LS object missing",
	MissingTreeIdentifiers: "P2MP-LSP-IDENTIFIERS TLV missing",
	UnknownRequest:         "unknown request reference",
	SecondSession:          "attempt to establish a second session",
	SecondSessionRefused:   "attempt to establish a second session",
	MandatoryFlagClear:     "P flag not set",
	EmptySRRecord:          "neither SID nor NAI in an SR-RRO subobject",
	MissingName:            "SYMBOLIC-PATH-NAME TLV missing",
	DepthOverSessionMSD:    "MSD exceeds the session's",
	MixedRecord:            "RRO mixes SR and other subobjects",
	MalformedObject:        "malformed object",
	MissingSRCapability:    "SR-PCE-CAPABILITY sub-TLV missing",
	InconsistentSIDs:       "inconsistent SIDs",
	ZeroMSD:                "MSD must be nonzero",
	P2MPOutOfMemory:        "request too large",
	NoLeavesToReoptimise:   "no END-POINTS with leaf type 3",
	InconsistentEndPoints:  "inconsistent END-POINTS",
	FragmentFailure:        "fragmented request failure",
	ReportFragmentFailure:  "fragmented report failure",
	NotDelegated:           "the LSP is not delegated",
	NotStateful:            "a report without the stateful capability",
	CannotRevoke:           "the delegation of an initiated LSP cannot be revoked",
	NotStatefulP2MP:        "a P2MP report without that capability",
	ReportFailed:           "a report of the synchronisation cannot be processed",
	UnsupportedSetupType:   "unsupported path setup type",
	MismatchedSetupType:    "mismatched path setup type",
	NeedlessSpeakerID:      "speaker identity for an LSP that no PCE initiated",
	LateStartTLS:           "StartTLS after another PCEP exchange",
	StartTLSExpected:       "another message in place of StartTLS",
	TLSUnavailable:         "no TLS, but a connection without it is possible",
	StartTLSWaitExpired:    "no StartTLS in time",
	UnsupportedAssociation: "association type not supported",
}

func (c Code) String() string {
	s := fmt.Sprintf("PCEP error %d/%d", c>>8, c&0xff)
	if name, ok := codeNames[c]; ok {
		s += " (" + name + ")"
	}
	return s
}

// Error is the PCEP-ERROR object (RFC 5440 §7.15), and a Go error.
type Error struct {
	Code Code
	// Reason is text for an operator, in a private TLV that others ignore.
	Reason string
}

// Errorf returns an Error with a formatted reason.
func Errorf(code Code, format string, args ...any) Error {
	return Error{code, fmt.Sprintf(format, args...)}
}

func (e Error) Error() string {
	if e.Reason == "" {
		return e.Code.String()
	}
	return e.Code.String() + ": " + e.Reason
}

func (Error) kind() (Class, uint8) { return ClassError, 1 }

func (e Error) appendTo(b []byte) []byte {
	return appendReason(be.AppendUint32(b, uint32(e.Code)), e.Reason)
}

func decodeError(o Object) (Body, error) {
	e := Error{Code: Code(be.Uint16(o.Data[2:]))}
	err := walkTLVs(o.Data[4:], func(typ uint16, v []byte) {
		if typ == tlvReason {
			e.Reason = cleanReason(string(v))
		}
	})
	return e, err
}

const maxReasonLen = 512

func appendReason(b []byte, reason string) []byte {
	if reason == "" {
		return b
	}
	return appendTLV(b, tlvReason, []byte(cleanReason(reason)))
}

// cleanReason makes a peer's text short and safe to print.
func cleanReason(s string) string {
	return strings.Map(func(r rune) rune {
		if unicode.IsPrint(r) {
			return r
		}
		return -1
	}, strings.ToValidUTF8(s[:min(len(s), maxReasonLen)], ""))
}
