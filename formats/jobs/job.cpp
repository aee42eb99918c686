#include "formats/jobs/job.h"

#include <future>
#include "formats/image/chain.h"
#include "formats/image/top_file.h"
#include "formats/jobs/copying.h"
#include "formats/jobs/flatten.h"
#include "formats/jobs/move.h"
#include "io/base/interruption.h"

namespace diskport {
namespace {

class JobAtRest final : public Job {
 public:
  JobAtRest(uint64_t rate, JobProgress progress) : Job(rate), progress_(std::move(progress)) {}
  ~JobAtRest() override { ended_.set_value(); }

  void report(uint64_t done, uint64_t total) override {
    if (is_interrupted_) fail(ECANCELED, "it has been interrupted");
    progress_(done, total);
  }
  Task<> change_image(std::function<Task<>(OpenedImage&)> change) override {
    co_await change(image_);
  }

  Task<> run(const Location& location, const JobRequest& request, const OpenOptions& options) {
    std::vector<ProbedFile> chain;
    chain.push_back(co_await open_for_change(location, options));
    co_await probe_backing_files(options, chain);
    Keyring keyring(options.passphrases);
    image_ = co_await open_chain(chain, options, keyring);
    chain.clear();
    // An image that is not closed would have inconsistent bitmaps.
    cleanup_.emplace([this, ended = ended_.get_future().share()] {
      is_interrupted_ = true;
      ended.wait();
    });
    const OpenedImage opened = image_;
    const std::exception_ptr failure = co_await failure_of(run_job(*this, opened, request));
    co_await image_.parts.front().disk->close();
    if (failure) std::rethrow_exception(failure);
  }

 private:
  const JobProgress progress_;
  OpenedImage image_;
  std::atomic<bool> is_interrupted_ = false;
  std::promise<void> ended_;
  std::optional<InterruptCleanup> cleanup_;
};

}  // namespace

uint64_t Job::batch_size() const {
  constexpr uint64_t kBatchesPerSecond = 4;
  return rate_ != 0 ? std::min(kBatchSize, rate_ / kBatchesPerSecond) : kBatchSize;
}

void require_no_leak_into(const TopFile& top, size_t layers) {
  const std::optional<Permissions> own = top.location->permissions();
  for (const BackingFile& backing : std::span(top.backing_files).first(layers)) {
    const std::optional<Permissions> theirs = backing.location->permissions();
    if (own && theirs && !own->has_no_reader_beyond(*theirs) &&
        !backing.location->is_public_from(directory_of(*top.location))) {
      fail(EPERM,
           "{}: more users may read it than may read {}, whose data it would get; make it as "
           "private with chmod",
           top.location->name(), backing.location->name());
    }
  }
}

Task<> run_job(Job& job, const OpenedImage& image, const JobRequest& request) {
  const TopFile& top = *image.top;
  if (top.restoring)
    fail(EBUSY, "{}: it is an unfinished restore; try again when that has ended",
         top.location->name());
  if (!top.options.backing.empty()) {
    fail(ENOTSUP,
         "{}: its server names its backing files, so a restart would fail without them; record "
         "them in the image first",
         top.location->name());
  }
  if (request.kind == JobRequest::kFlatten) return flatten(job, image, request.base);
  return move_image(job, image, request);
}

Task<> run_job(const Location& location, const JobRequest& request, OpenOptions options) {
  std::optional<Progress> progress;
  const JobProgress show = [&](uint64_t done, uint64_t total) {
    if (!progress)
      progress.emplace(location.name(), request.kind == JobRequest::kMove ? "moving" : "flattening",
                       total, std::chrono::seconds(1));
    progress->advance_to(std::min(done, total));
  };
  if (!options.servers->run(location, request, show)) {
    options.servers = nullptr;
    options.file.writable = true;
    JobAtRest job(request.rate, show);
    co_await job.run(location, request, options);
  }
  if (progress) progress->finish();
}

}  // namespace diskport
