// The NBD wire format, as specified in doc/proto.md of the NBD project. Extended headers are on its
// branch extension-ext-header.
#pragma once

#include "io/base/bytes.h"
#include "io/base/endian.h"

namespace diskport::nbd {

inline constexpr uint16_t kDefaultPort = 10809;
inline constexpr uint32_t kMaxStringSize = 4096;
inline constexpr uint32_t kMaxPayload = 32 * kMiB;
inline constexpr uint32_t kPreferredBlockSize = 4 * kKiB;

// Negotiation.

inline constexpr uint64_t kGreetingMagic = 0x4e42444d41474943;  // "NBDMAGIC"
inline constexpr uint64_t kOptionMagic = 0x49484156454f5054;    // "IHAVEOPT"
inline constexpr uint64_t kOptionReplyMagic = 0x3e889045565a9;

// Handshake flags. The server's and the client's have the same values.
inline constexpr uint16_t kFixedNewstyle = 1;
inline constexpr uint16_t kNoZeroes = 2;

enum class Option : uint32_t {
  kExportName = 1,
  kAbort = 2,
  kList = 3,
  kStartTls = 5,
  kInfo = 6,
  kGo = 7,
  kStructuredReply = 8,
  kListMetaContext = 9,
  kSetMetaContext = 10,
  kExtendedHeaders = 11,
};

enum class OptionReply : uint32_t {
  kAck = 1,
  kServer = 2,
  kInfo = 3,
  kMetaContext = 4,
  kUnsupported = 0x80000001,
  kPolicy = 0x80000002,
  kInvalid = 0x80000003,
  kTlsRequired = 0x80000005,
  kUnknownExport = 0x80000006,
  kTooBig = 0x80000009,
  kExtendedHeadersRequired = 0x8000000a,
};

enum class InfoType : uint16_t { kExport = 0, kName = 1, kDescription = 2, kBlockSize = 3 };

// Transmission flags.
inline constexpr uint16_t kHasFlags = 1 << 0;
inline constexpr uint16_t kReadOnly = 1 << 1;
inline constexpr uint16_t kSendFlush = 1 << 2;
inline constexpr uint16_t kSendFua = 1 << 3;
inline constexpr uint16_t kSendTrim = 1 << 5;
inline constexpr uint16_t kSendWriteZeroes = 1 << 6;
inline constexpr uint16_t kSendDf = 1 << 7;
inline constexpr uint16_t kCanMultiConn = 1 << 8;
inline constexpr uint16_t kSendCache = 1 << 10;
inline constexpr uint16_t kSendFastZero = 1 << 11;
inline constexpr uint16_t kBlockStatusPayload = 1 << 12;

struct Greeting {
  Be64 magic = kGreetingMagic;
  Be64 option_magic = kOptionMagic;
  Be16 flags = kFixedNewstyle | kNoZeroes;
};
static_assert(sizeof(Greeting) == 18);

struct OptionHeader {
  Be64 magic = kOptionMagic;
  Be32 option{};
  Be32 length{};
};
static_assert(sizeof(OptionHeader) == 16);

struct OptionReplyHeader {
  Be64 magic = kOptionReplyMagic;
  Be32 option{};
  Be32 type{};
  Be32 length{};
};
static_assert(sizeof(OptionReplyHeader) == 20);

// Transmission.

// The forms that requests and replies can take. Each can do all that the one before it can.
enum class Framing : uint8_t {
  kSimple,
  kStructured,  // Replies may consist of chunks.
  kExtended,    // Replies always consist of chunks, and all headers have 64-bit lengths.
};

inline constexpr uint32_t kCompactRequestMagic = 0x25609513;
inline constexpr uint32_t kExtendedRequestMagic = 0x21e41c71;
inline constexpr uint32_t kSimpleReplyMagic = 0x67446698;
inline constexpr uint32_t kChunkMagic = 0x668e33ef;
inline constexpr uint32_t kExtendedChunkMagic = 0x6e8a278c;

enum class Command : uint16_t {
  kRead = 0,
  kWrite = 1,
  kDisconnect = 2,
  kFlush = 3,
  kTrim = 4,
  kCache = 5,
  kWriteZeroes = 6,
  kBlockStatus = 7,
};

// Command flags.
inline constexpr uint16_t kFua = 1 << 0;
inline constexpr uint16_t kNoHole = 1 << 1;
inline constexpr uint16_t kDontFragment = 1 << 2;
inline constexpr uint16_t kRequestOne = 1 << 3;
inline constexpr uint16_t kFastZero = 1 << 4;
inline constexpr uint16_t kPayloadLength = 1 << 5;

enum class ChunkType : uint16_t {
  kNone = 0,
  kOffsetData = 1,
  kOffsetHole = 2,
  kBlockStatus = 5,
  kExtendedBlockStatus = 6,
  kError = 0x8001,
};

inline constexpr uint16_t kChunkDone = 1;

// base:allocation flags.
inline constexpr uint32_t kStateHole = 1;
inline constexpr uint32_t kStateZero = 2;
// The qemu:dirty-bitmap flag.
inline constexpr uint32_t kStateDirty = 1;

// The error values of replies.
enum class Status : uint32_t {
  kNotPermitted = 1,
  kIoError = 5,
  kNoMemory = 12,
  kInvalid = 22,
  kNoSpace = 28,
  kOverflow = 75,
  kNotSupported = 95,
};

struct CompactRequestHeader {
  Be32 magic = kCompactRequestMagic;
  Be16 flags{};
  Be16 type{};
  Be64 cookie{};
  Be64 offset{};
  Be32 length{};
};
static_assert(sizeof(CompactRequestHeader) == 28);

// With extended headers, requests and reply chunks both start with this.
struct ExtendedHeader {
  Be32 magic{};
  Be16 flags{};
  Be16 type{};
  Be64 cookie{};
  Be64 offset{};
  Be64 length{};
};
static_assert(sizeof(ExtendedHeader) == 32);

struct SimpleReply {
  Be32 magic = kSimpleReplyMagic;
  Be32 status{};
  Be64 cookie{};
};
static_assert(sizeof(SimpleReply) == 16);

struct ChunkHeader {
  Be32 magic = kChunkMagic;
  Be16 flags{};
  Be16 type{};
  Be64 cookie{};
  Be32 length{};
};
static_assert(sizeof(ChunkHeader) == 20);

}  // namespace diskport::nbd
