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
    Rules{"write", 0, true, Status::kNoSpace},
    Rules{"disconnect"},
    Rules{"flush"},
    Rules{"trim", 0, true},
    Rules{"cache"},
    Rules{"write_zeroes", kNoHole | kFastZero, true, Status::kNoSpace},
    Rules{"block_status", kRequestOne},
};

}  // namespace

std::optional<Refusal> validate(const Request& request, const Session& session) {
  if (request.type >= kRules.size()) return Refusal{Status::kInvalid, "the command is unknown"};
  const Rules& rules = kRules[request.type];
  const Command command = request.command();
  if ((request.flags & ~(rules.flags | kFua)) != 0) {
    return Refusal{Status::kInvalid, "a flag is unknown or not for this command"};
  }
  if (request.has(kDontFragment) && !session.structured_replies) {
    return Refusal{Status::kInvalid, "the DF flag needs structured replies"};
  }
  if (command == Command::kFlush) {
    if (request.offset == 0 && request.length == 0) return std::nullopt;
    return Refusal{Status::kInvalid, "offset and length must be 0"};
  }
  if (rules.changes_disk && !session.target.is_writable) {
    return Refusal{Status::kNotPermitted, "the export is read-only"};
  }
  if (command == Command::kBlockStatus && session.contexts.empty()) {
    return Refusal{Status::kInvalid, "no metadata context was negotiated"};
  }
  if (request.length == 0) return Refusal{Status::kInvalid, "the length is 0"};
  if ((command == Command::kRead || command == Command::kWrite) && request.length > kMaxPayload) {
    // The protocol allows NBD_EOVERFLOW only if structured replies were negotiated.
    const bool may_overflow = command == Command::kRead && session.structured_replies;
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
