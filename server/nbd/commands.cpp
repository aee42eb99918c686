#include "server/nbd/commands.h"

#include "io/base/assert.h"
#include "io/base/error.h"

namespace diskport::nbd {
namespace {

// The most descriptors in a block status reply for one context. The client asks again for the rest.
constexpr size_t kMaxStatusEntries = 4096;
// An estimate of the memory that a request takes apart from its data.
constexpr uint64_t kRequestOverhead = 2 * kKiB;

// Zeroing is done in slices of this size, so that a server that is stopping need not wait for the
// whole of a huge request.
constexpr uint64_t kZeroingSlice = 4 * kGiB;
// The most bits of a dirty bitmap that one request examines, since that occupies the event loop.
constexpr uint64_t kMaxBitsExamined = uint64_t{1} << 24;

Task<> zero_in_slices(const CommandContext& context, ChangeOrder::Range range, ZeroMode mode,
                      bool must_be_fast) {
  Disk& disk = *context.session.target.disk;
  if (must_be_fast) co_await disk.require_fast_zero(range.begin, range.end - range.begin, mode);
  for (GuestOffset offset = range.begin; offset < range.end;) {
    if (context.transport.is_aborted()) fail(ECONNRESET, "the connection was closed");
    const uint64_t slice =
        std::min(range.end - offset, kZeroingSlice - offset.within(kZeroingSlice));
    co_await disk.zero(offset, slice, mode);
    offset += slice;
  }
}

Task<> zero_in_turn(const CommandContext& context, const Request& request, ZeroMode mode) {
  const GuestOffset start = disk_offset(context.session.target, request.offset);
  const auto zero = [&context, mode,
                     must_be_fast = request.has(kFastZero)](ChangeOrder::Range part) {
    return zero_in_slices(context, part, mode, must_be_fast);
  };
  return context.changes->change(request.position, {start, start + request.length}, zero);
}

Task<> write_or_zero(const Export& target, GuestOffset offset, ConstBytes data) {
  const DetectZeroes detect = target.options.detect_zeroes;
  if (detect == DetectZeroes::kOff || !is_all_zero(data)) return target.disk->write(offset, data);
  return target.disk->zero(offset, data.size(),
                           detect == DetectZeroes::kOn ? ZeroMode::kKeep : ZeroMode::kUnmap);
}

// Converts `entries` for base:allocation or qemu:allocation-depth, and merges equal neighbours.
std::vector<StatusDescriptor> describe(const std::vector<BlockStatus>& entries,
                                       MetaContext::Kind kind) {
  std::vector<StatusDescriptor> descriptors;
  for (const BlockStatus& entry : entries) {
    const uint32_t allocation = (entry.is_hole ? kStateHole : 0) | (entry.is_zero ? kStateZero : 0);
    const uint32_t flags = kind == MetaContext::kAllocation ? allocation : entry.depth;
    if (descriptors.empty() || descriptors.back().flags != flags) descriptors.push_back({0, flags});
    descriptors.back().length += entry.length;
  }
  return descriptors;
}

std::vector<StatusDescriptor> describe(const DirtyBitmap& bitmap, GuestOffset offset,
                                       uint64_t length, size_t max_entries) {
  std::vector<StatusDescriptor> descriptors;
  length = std::min(length, kMaxBitsExamined * bitmap.granularity());
  for (uint64_t done = 0; done < length && descriptors.size() < max_entries;) {
    const DirtyBitmap::Extent extent = bitmap.extent_at(offset + done, length - done);
    descriptors.push_back({extent.length, extent.is_dirty ? kStateDirty : 0});
    done += extent.length;
  }
  return descriptors;
}

// Reports on the contexts in `context_ids`, or on all of the session's if that is empty.
Task<> report_status(const Session& session, const Request& request,
                     std::span<const Be32> context_ids, Reply& reply) {
  const GuestOffset offset = disk_offset(session.target, request.offset);
  const size_t max_entries = request.has(kRequestOne) ? 1 : kMaxStatusEntries;
  std::vector<BlockStatus> entries;
  const size_t count = context_ids.empty() ? session.contexts.size() : context_ids.size();
  for (uint32_t index = 0; index < count; ++index) {
    const uint32_t id = context_ids.empty() ? index : context_ids[index].value();
    const MetaContext& context = session.contexts[id];
    // The allocation and depth contexts share one query of the disk.
    if (!context.bitmap && entries.empty())
      entries = co_await session.target.disk->status(offset, request.length, max_entries);
    reply.add_block_status(id,
                           context.bitmap
                               ? describe(*context.bitmap, offset, request.length, max_entries)
                               : describe(entries, context.kind),
                           index + 1 == count);
  }
}

Task<> read(const CommandContext& context, const Request& request, Reply& reply) {
  const Export& target = context.session.target;
  co_await target.disk->gather(disk_offset(target, request.offset), request.length,
                               reply.make_read_result(context.pipes));
  reply.set_data_from_read_result();
}

Task<> write(const CommandContext& context, const Request& request, ConstBytes data, Reply& reply) {
  DISKPORT_ASSERT(data.size() == request.length);
  co_await write_data(context, request, 0, data);
  co_await finish_change(context.session.target, request, reply);
}

Task<> write_zeroes(const CommandContext& context, const Request& request, Reply& reply) {
  const Export& target = context.session.target;
  ZeroMode mode = target.options.discard ? ZeroMode::kUnmap : ZeroMode::kKeep;
  if (request.has(kNoHole)) mode = ZeroMode::kAllocate;
  co_await zero_in_turn(context, request, mode);
  co_await finish_change(target, request, reply);
}

// The protocol lets a server ignore a trim, so it succeeds even if discarding is turned off.
Task<> trim(const CommandContext& context, const Request& request, Reply& reply) {
  const Export& target = context.session.target;
  if (target.options.discard) co_await zero_in_turn(context, request, ZeroMode::kTrim);
  co_await finish_change(target, request, reply);
}

Task<> acknowledge(Task<> work, Reply& reply) {
  co_await work;
  reply.set_success();
}

}  // namespace

uint64_t memory_cost(const Request& request) {
  switch (request.command()) {
    case Command::kRead: return kRequestOverhead + Buffer::capacity_for(request.length);
    case Command::kWrite: return kCopyBufferSize + Buffer::capacity_for(request.length);
    case Command::kWriteZeroes: return kCopyBufferSize;
    case Command::kBlockStatus: return 2 * kMaxStatusEntries * sizeof(BlockStatus);
    case Command::kDisconnect:
    case Command::kFlush:
    case Command::kTrim:
    case Command::kCache: break;
  }
  return kRequestOverhead;
}

Task<> execute(const CommandContext& context, const Request& request, ConstBytes data,
               Reply& reply) {
  const Export& target = context.session.target;
  switch (request.command()) {
    case Command::kRead: return read(context, request, reply);
    case Command::kWrite: return write(context, request, data, reply);
    case Command::kWriteZeroes: return write_zeroes(context, request, reply);
    case Command::kTrim: return trim(context, request, reply);
    case Command::kBlockStatus:
      return report_status(context.session, request, array_in<Be32>(data), reply);
    case Command::kFlush: return acknowledge(target.disk->flush(), reply);
    case Command::kCache:
      return acknowledge(target.disk->prefetch(disk_offset(target, request.offset), request.length),
                         reply);
    case Command::kDisconnect: break;
  }
  fail_assertion("the command is valid and is not a disconnect", std::source_location::current());
}

Task<> write_data(const CommandContext& context, const Request& request, uint64_t skip,
                  ConstBytes data) {
  const Export& target = context.session.target;
  const GuestOffset start = disk_offset(target, request.offset + skip);
  const auto write_part = [&target, start, data](ChangeOrder::Range part) {
    return write_or_zero(target, part.begin,
                         data.subspan(part.begin - start, part.end - part.begin));
  };
  return context.changes->change(request.position, {start, start + data.size()}, write_part);
}

Task<> finish_change(const Export& target, const Request& request, Reply& reply) {
  if (request.has(kFua) || target.options.flush_every_write) co_await target.disk->flush();
  reply.set_success();
}

}  // namespace diskport::nbd
