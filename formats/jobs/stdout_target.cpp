#include "formats/jobs/target.h"
#include "io/async/offload.h"
#include "io/file/read_in_pieces.h"
#include "io/local/pipe_file.h"
#include "io/local/scratch_file.h"

namespace diskport {
namespace {

void write_to_stdout(ConstBytes data) { write_to_pipe(STDOUT_FILENO, data, "standard output"); }

class StdoutTarget final : public RangeTarget {
 public:
  Task<> write_range(PartRange range) override {
    DISKPORT_ASSERT(range.offset == end_);
    end_ += range.length;
    return offload(thread_, [this, range] {
      if (!range.is_zero()) return write_to_stdout(range.bytes());
      for (uint64_t done = 0; done < range.length; done += zeros_.size())
        write_to_stdout(ConstBytes(zeros_).first(std::min(zeros_.size(), range.length - done)));
    });
  }

  Task<> close() override { co_return; }

 private:
  const ByteVector zeros_ = ByteVector(kMiB);
  GuestOffset end_;
  WorkerPool thread_{1};  // It keeps the writes in order.
};

class SpooledStdoutTarget final : public RangeTarget {
 public:
  explicit SpooledStdoutTarget(std::shared_ptr<File> spool) : spool_(std::move(spool)) {}

  Task<> write_range(PartRange range) override {
    if (!range.is_zero()) co_await spool_->write(HostOffset(range.offset.value()), range.bytes());
  }

  Task<> close() override {
    const PieceVisitor send = write_to_stdout;
    co_await read_in_pieces(*spool_, HostOffset(0), send);
  }

 private:
  const std::shared_ptr<File> spool_;
};

}  // namespace

TargetPtr make_stdout_target() { return std::make_unique<StdoutTarget>(); }

Task<TargetPtr> make_spooled_stdout_target(uint64_t size) {
  std::shared_ptr<File> spool = size <= kMiB ? make_scratch_file_anywhere() : make_scratch_file();
  co_await spool->resize(size, AllocationMode::kSparse);
  co_return std::make_unique<SpooledStdoutTarget>(std::move(spool));
}

}  // namespace diskport
