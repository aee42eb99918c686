#include "server/nbd/validation.h"

#include <array>
#include <cerrno>

namespace diskport::nbd {
namespace {

struct Rules {
  std::string_view name;
  uint16_t flags = 0;  // those allowed besides FUA, which any command may carry
  bool changes_disk = false;
  Status out_of_range_status = Status::kInvalid;
};

// This table is indexed by command number.
constexpr std::array kRules{
    Rules{"read", kDontFragment},
    Rules{"write", kPayloadLength, true, Status::kNoSpace},
    Rules{"disconnect"},
    Rules{"flush"},
    Rules{"trim", 0, true},
    Rules{"cache"},
    Rules{"write_zeroes", kNoHole | kFastZero, true, Status::kNoSpace},
    Rules{"block_status", kRequestOne | kPayloadLength},
};

bool are_distinct_and_negotiated(std::span<const Be32> context_ids, const Session& session) {
  if (context_ids.empty()) return true;
  std::vector<bool> is_taken(session.contexts.size());
  for (const uint32_t id : context_ids) {
    if (id >= is_taken.size() || is_taken[id]) return false;
    is_taken[id] = true;
  }
  return true;
}

std::optional<Refusal> validate_flags(const Request& request, const Session& session) {
  if ((request.flags & ~(kRules[request.type].flags | kFua)) != 0) {
    return Refusal{Status::kInvalid, "a flag is unknown or not for this command"};
  }
  if (request.has(kDontFragment) && session.framing == Framing::kSimple) {
    return Refusal{Status::kInvalid, "the DF flag needs structured replies"};
  }
  if (request.has(kPayloadLength) && session.framing != Framing::kExtended) {
    return Refusal{Status::kInvalid, "the PAYLOAD_LEN flag needs extended headers"};
  }
  return std::nullopt;
}

}  // namespace

bool names_contexts(const Request& request, const Session& session) {
  const uint64_t length = request.payload_length;
  return request.command() == Command::kBlockStatus && length > sizeof(Be64) &&
         length % sizeof(Be32) == 0 &&
         length - sizeof(Be64) <= session.contexts.size() * sizeof(Be32);
}

std::optional<Refusal> validate(const Request& request, const Session& session,
                                std::span<const Be32> context_ids) {
  if (request.type >= kRules.size()) return Refusal{Status::kInvalid, "the command is unknown"};
  const Rules& rules = kRules[request.type];
  const Command command = request.command();
  if (const std::optional<Refusal> refusal = validate_flags(request, session)) return refusal;
  if (command == Command::kFlush) {
    if (request.offset == 0 && request.length == 0) return std::nullopt;
    return Refusal{Status::kInvalid, "offset and length must be 0"};
  }
  if (rules.changes_disk && !session.target.is_writable) {
    return Refusal{Status::kNotPermitted, "the export is read-only"};
  }
  if (command == Command::kBlockStatus) {
    if (session.contexts.empty())
      return Refusal{Status::kInvalid, "no metadata context was negotiated"};
    if (request.payload_length != 0 || !are_distinct_and_negotiated(context_ids, session))
      return Refusal{Status::kInvalid,
                     "the payload is not a length and distinct IDs of negotiated contexts"};
  }
  if (request.length == 0) return Refusal{Status::kInvalid, "the length is 0"};
  if ((command == Command::kRead || command == Command::kWrite) && request.length > kMaxPayload) {
    // The protocol allows NBD_EOVERFLOW only if structured replies were negotiated.
    const bool may_overflow = command == Command::kRead && session.framing != Framing::kSimple;
    return Refusal{may_overflow ? Status::kOverflow : Status::kInvalid,
                   "the length is over 32 MiB"};
  }
  if (!fits(request.offset, request.length, session.target.size)) {
    return Refusal{rules.out_of_range_status, "the range goes past the end of the export"};
  }
  return std::nullopt;
}

Status status_for(int error, const Request& request) {
  switch (error) {
    case EPERM:
    case EROFS: return Status::kNotPermitted;
    case ENOSPC:
    case EDQUOT:
    case EFBIG: return Status::kNoSpace;
    case ENOMEM: return Status::kNoMemory;
    case ENOTSUP: return request.has(kFastZero) ? Status::kNotSupported : Status::kIoError;
    default: return Status::kIoError;
  }
}

std::string_view name_of(Command command) {
  const auto number = static_cast<size_t>(command);
  return number < kRules.size() ? kRules[number].name : "unknown";
}

}  // namespace diskport::nbd
