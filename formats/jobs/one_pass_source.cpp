#include <atomic>

#include "formats/image/recognition.h"
#include "formats/image/registry.h"
#include "formats/jobs/source.h"
#include "io/async/runtime.h"
#include "io/async/scheduler.h"
#include "io/file/watched_file.h"
#include "io/stream/verified_stream.h"

namespace diskport {
namespace {

bool can_extract(const Driver& driver) { return driver.traits().can_extract; }

class OnePassSource final : public ConversionSource {
 public:
  OnePassSource(std::shared_ptr<File> stored, LocationPtr location)
      : stored_size_(stored->size()),
        location_(std::move(location)),
        content_(std::make_shared<WatchedFile>(
            std::move(stored), [this](HostOffset offset) { bytes_read_ = offset.value(); })) {}

  Task<> start(const std::string& format) {
    try {
      co_await read_header(format);
    } catch (const Damage& damage) {
      throw DamagedArchive(damage.message().with_remedy("use another copy"));
    }
  }

  const std::string& name() const override { return content_->name(); }
  std::vector<FileId> files() const override { return {location_->id()}; }
  std::vector<LocationPtr> locations() const override {
    return is_pipe() ? std::vector<LocationPtr>() : std::vector{location_};
  }
  bool is_secret() const override { return is_pipe(); }
  bool is_in_order() const override { return false; }
  Task<uint64_t> bytes_to_read() override { co_return stored_size_; }
  uint64_t bytes_read() const override { return bytes_read_; }
  Task<> close() override {
    // The decoder may be waiting for a pipe whose writer has stalled.
    if (is_pipe()) Scheduler::current().runtime().is_stopping = true;
    if (stream_) co_await stream_->close();
  }

  ImageInfo image_info() const override { return extractor_->image_info(); }
  void select(size_t part) override { extractor_->select(part); }

  Task<std::optional<Batch>> next() override {
    try {
      co_return co_await extractor_->next();
    } catch (const Damage& damage) {
      throw DamagedArchive(damage.message().with_remedy(
          "use another copy, or {}{} to get all that is left",
          is_pipe() ? "save it as a file and " : "", Remedy::kSalvage));
    }
  }

 private:
  bool is_pipe() const { return stored_size_ == File::kUnknownSize; }

  Task<> read_header(const std::string& format) {
    ByteVector head = co_await read_head(*content_);
    if (const StreamCodec* codec = recognise_stream(head)) {
      content_ = stream_ = std::make_shared<VerifiedStream>(content_, *codec);
      head = co_await read_head(*content_);
    }
    if (content_->size() < head.size())
      fail(EINVAL, "{}: it ends after {} bytes; check the program that writes it", name(),
           content_->size());
    const Driver& driver = format.empty() ? probe_format(head, name()) : *find_driver(format);
    if (!can_extract(driver)) {
      fail(ESPIPE,
           "{}: only the format {} can be read from a pipe, and it does not start like that; give "
           "a file",
           name(), list_formats(can_extract));
    }
    extractor_ = co_await driver.extract(*content_);
  }

  const uint64_t stored_size_;
  const LocationPtr location_;
  std::atomic<uint64_t> bytes_read_ = 0;  // The stream's thread sets it.
  std::shared_ptr<File> content_;
  std::shared_ptr<VerifiedStream>
      stream_;  // The same as content_, or null if it is not compressed.
  std::unique_ptr<Extractor> extractor_;
};

}  // namespace

Task<std::unique_ptr<ConversionSource>> open_one_pass_source(std::shared_ptr<File> stored,
                                                             LocationPtr location,
                                                             std::string format) {
  auto source = std::make_unique<OnePassSource>(std::move(stored), std::move(location));
  if (const std::exception_ptr failure = co_await failure_of(source->start(format))) {
    co_await source->close();
    std::rethrow_exception(failure);
  }
  co_return source;
}

}  // namespace diskport
