#include "io/remote/nbd/nbd_location.h"

#include "io/file/aligned_file.h"
#include "io/local/process_lock.h"
#include "io/remote/nbd/upstream.h"
#include "io/remote/remote_device.h"
#include "io/remote/remote_location.h"

namespace diskport {
namespace {

class NbdDevice final : public RemoteDevice {
 public:
  NbdDevice(const Location& location, std::shared_ptr<Upstream> upstream,
            const FileOptions& options)
      : RemoteDevice(location.name(), upstream->description().size,
                     upstream->description().max_payload, options.writable),
        upstream_(std::move(upstream)),
        export_(upstream_->description()),
        syncs_(options.writable && options.cache != CacheMode::kUnsafe) {
    // NBD has no locks, so only this process can be kept from opening the export twice.
    if (takes_process_lock(options.locking)) lock_.emplace(location.id(), name(), options.writable);
  }

  Task<> sync(SyncSite /*site*/) override {
    UpstreamCommand command{.type = UpstreamCommand::kFlush};
    if (syncs_) co_await upstream_->perform(command);
  }

 private:
  Task<> send_read(HostOffset offset, Bytes into) override {
    UpstreamCommand command{
        .type = UpstreamCommand::kRead, .range = {offset, into.size()}, .into = into};
    co_await upstream_->perform(command);
    require_success(command, "read");
  }

  Task<FileExtent> send_extent_query(HostOffset offset, uint64_t length) override {
    UpstreamCommand command{.type = UpstreamCommand::kBlockStatus, .range = {offset, length}};
    if (export_.has_block_status) co_await upstream_->perform(command);
    require_success(command, "get the block status");
    co_return command.extent.length != 0 ? command.extent : FileExtent{.length = length};
  }

  Task<> send_write(HostOffset offset, ConstBytes data) override {
    UpstreamCommand command{
        .type = UpstreamCommand::kWrite, .range = {offset, data.size()}, .data = data};
    co_await upstream_->perform(command);
    require_success(command, "write");
  }

  // A server that cannot tell whether zeroing is fast still saves sending the zeros.
  Task<bool> send_zero(HostOffset offset, uint64_t length,
                       AllocationMode allocation_mode) override {
    if (!export_.can_zero) co_return false;
    UpstreamCommand command{.type = UpstreamCommand::kZero, .range = {offset, length}};
    if (allocation_mode == AllocationMode::kAllocated) command.flags |= LIBNBD_CMD_FLAG_NO_HOLE;
    if (export_.can_fast_zero) command.flags |= LIBNBD_CMD_FLAG_FAST_ZERO;
    co_await upstream_->perform(command);
    if (command.error == ENOTSUP) co_return false;
    require_success(command, "write zeros");
    co_return true;
  }

  Task<> send_discard(HostOffset offset, uint64_t length) override {
    UpstreamCommand command{.type = UpstreamCommand::kTrim, .range = {offset, length}};
    if (export_.can_trim) co_await upstream_->perform(command);
    require_success(command, "trim");
  }

  // A hypervisor pauses its guest on ENOSPC, so that is passed on.
  void require_success(const UpstreamCommand& command, std::string_view action) const {
    if (command.error == 0) return;
    const Message message =
        Message::of("{}: the server cannot {} at byte {} ({}); see its log", name(), action,
                    command.range.offset, errno_text(command.error));
    if (command.error == ENOSPC) throw Error(ENOSPC, message);
    throw StorageUnavailable(message);
  }

  const std::shared_ptr<Upstream> upstream_;
  const UpstreamExport export_;
  const bool syncs_;
  std::optional<ProcessLock> lock_;
};

class NbdLocation final : public RemoteLocation {
 public:
  NbdLocation(const std::string& uri, std::shared_ptr<Upstream> upstream)
      : RemoteLocation(uri), upstream_(std::move(upstream)) {}

  Kind kind() const override { return Kind::kBlockDevice; }
  bool is_read_only() const override { return upstream_->description().is_read_only; }
  FileStamp stamp() const override { return {.size = upstream_->description().size}; }

  std::shared_ptr<File> open(const FileOptions& options) const override {
    if (options.writable && is_read_only())
      fail(EROFS, "{}: the export is read-only; make it writable on its server", name());
    auto device = std::make_shared<NbdDevice>(*this, upstream_, options);
    const uint64_t block = upstream_->description().min_block;
    if (block == 1) return device;
    return std::make_shared<AlignedFile>(device, device, Alignment{.block = block, .memory = 1});
  }

 private:
  const std::shared_ptr<Upstream> upstream_;
};

}  // namespace

LocationPtr locate_nbd(const std::string& uri, const RemoteOptions& options, NamedBy named_by) {
  libnbd();  // A missing library is reported now, with the URI.
  return std::make_shared<NbdLocation>(uri, Upstream::of(uri, options, named_by));
}

}  // namespace diskport
