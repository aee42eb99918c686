#include "io/remote/http/download.h"

#include <fcntl.h>
#include <unistd.h>

#include "io/base/compression.h"
#include "io/base/log.h"
#include "io/file/progress.h"
#include "io/local/local_location.h"
#include "io/local/scratch_file.h"
#include "io/remote/http/version.h"

namespace diskport {
namespace {

class DownloadReader final : public BodyReader {
 public:
  DownloadReader(const std::string& name, Download& download) : name_(name), download_(download) {}

  bool begin(const HttpReply& reply) override {
    if (reply.status != kHttpOk || reply.is_partial())
      throw TransientFailure("all of it was asked for, but the reply is only a part");
    declared_size_ = HttpVersion::of(reply).size;
    if (!declared_size_ && reply.header("transfer-encoding").empty()) {
      fail(ENOTSUP,
           "{}: the server does not say how long it is, so a download that broke off would look "
           "complete; download it yourself, and verify its checksum",
           name_);
    }
    download_.crc = 0;
    size_ = 0;
    set_size();
    progress_.emplace(name_, "downloading", declared_size_.value_or(File::kUnknownSize),
                      std::chrono::seconds(0));
    return true;
  }

  // Zeros are left as holes, since a raw disk may be mostly empty.
  void take(ConstBytes bytes) override {
    download_.crc = crc32_of(bytes, download_.crc);
    for (size_t done = is_all_zero(bytes) ? bytes.size() : 0; done < bytes.size();) {
      const ssize_t written = pwrite(scratch_->fd(), &bytes[done], bytes.size() - done,
                                     static_cast<off_t>(size_ + done));
      if (written < 0) fail_to_store();
      done += written;
    }
    size_ += bytes.size();
    progress_->advance_to(size_);
  }

  void end() override {
    if (size_ != declared_size_.value_or(size_))
      throw TransientFailure("the reply is not as long as it says");
    set_size();
    UniqueFd copy(fcntl(scratch_->fd(), F_DUPFD_CLOEXEC, 0));
    if (!copy) fail_to_store();
    download_.file = make_local_file(std::move(copy), UniqueFd(), name_, FileOptions());
    progress_->finish();
  }

 private:
  void set_size() const {
    if (ftruncate(scratch_->fd(), static_cast<off_t>(size_)) != 0) fail_to_store();
  }

  [[noreturn]] void fail_to_store() const {
    const int error = errno;
    fail(error, "{}: cannot download it to {} ({}); {}", name_, scratch_->name(), errno_text(error),
         Remedy::kOtherScratchDirectory);
  }

  const std::string& name_;
  Download& download_;
  const std::shared_ptr<HostFile> scratch_ = make_scratch_file();
  std::optional<uint64_t> declared_size_;
  uint64_t size_ = 0;
  std::optional<Progress> progress_;
};

}  // namespace

Download Download::of(HttpResource& resource, const CancelFlag& cancel) {
  log::info("{}: its server offers no ranges, or no ETag or date to pin them by", resource.name());
  Download download;
  DownloadReader reader(resource.name(), download);
  resource.loop().run(resource.get({.cancel = &cancel}, reader));
  return download;
}

}  // namespace diskport
