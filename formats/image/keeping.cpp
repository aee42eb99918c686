#include "formats/image/keeping.h"

#include <fcntl.h>

#include <thread>

#include "formats/image/probe.h"
#include "formats/image/registry.h"
#include "io/async/runtime.h"
#include "io/base/log.h"
#include "io/local/host_file.h"
#include "io/local/image_lock.h"

namespace diskport {
namespace {

// The image's own file comes last, since that is the lock for which its next user waits.
void unlock_kept_files(std::span<const UniqueFd> files) {
  for (size_t index = files.size(); index > 0; --index) unlock_image(files[index - 1].get());
}

class KeptImage {
 public:
  KeptImage(const JournalSubject& subject, std::vector<UniqueFd> files, Keeper& keeper)
      : journal_(subject), files_(std::move(files)), keeper_(keeper) {
    Keeper::Descriptors descriptors{journal_.fd()};
    for (const UniqueFd& file : files_) descriptors.push_back(file.get());
    number_ = keeper_.keep(journal_, std::move(descriptors));
  }
  KeptImage(const KeptImage&) = delete;
  KeptImage& operator=(const KeptImage&) = delete;

  // An image that has been closed is free at once. If closing has failed, the keeper has a try.
  ~KeptImage() {
    if (!journal_.needs_recovery()) unlock_kept_files(files_);
    keeper_.release(number_);
  }

  Journal& journal() { return journal_; }

 private:
  Journal journal_;
  const std::vector<UniqueFd> files_;
  Keeper& keeper_;
  uint64_t number_ = 0;
};

// The keeper opens nothing by name, so it answers any name with the data file that it was handed.
class KeptDataFile final : public NamedFileOpener {
 public:
  explicit KeptDataFile(std::shared_ptr<File> file) : file_(std::move(file)) {}

  std::shared_ptr<File> open(const std::string& name) const override {
    if (!file_) fail(ENOENT, "{}: the keeper was not given this data file", name);
    return file_;
  }

 private:
  const std::shared_ptr<File> file_;
};

std::shared_ptr<File> take_over_file(const UniqueFd& kept, const JournalSubject& subject) {
  // A write with O_DIRECT can land after its process has ended. Its lock lasts until it has.
  while (has_locked_writer(kept.get())) std::this_thread::sleep_for(std::chrono::milliseconds(2));
  // Whoever avoids the page cache may have a reason not to trust it, as on shared storage.
  if (subject.bypasses_page_cache) posix_fadvise(kept.get(), 0, 0, POSIX_FADV_DONTNEED);
  return std::make_shared<HostFile>(UniqueFd(dup(kept.get())), subject.name,
                                    HostFile::Syncs::kHonouredWithoutReopening);
}

Task<> replay_journal(const JournalSubject& subject, const JournalContents& contents,
                      std::span<const UniqueFd> kept) {
  const Driver* driver = find_driver(subject.format);
  if (driver == nullptr || kept.empty())
    fail(EBADMSG, "{}: the record of its last changes is incomplete", subject.name);
  ImageFiles files{.file = take_over_file(kept[0], subject)};
  const std::shared_ptr<File> data_file =
      kept.size() > 1 ? take_over_file(kept[1], subject) : nullptr;
  files.named_files = std::make_shared<KeptDataFile>(data_file);
  const OpenContext context{.cache = Scheduler::current().runtime().cache,
                            .mode = {.writable = true}};
  // Some file systems need space even to overwrite. Giving up there would lose the changes.
  for (bool has_warned = false;; has_warned = true) {
    const std::exception_ptr failure =
        co_await failure_of(driver->recover(files, context, contents));
    if (!failure) co_return;
    if (!is_out_of_space(failure)) std::rethrow_exception(failure);
    // If it was a sync that failed, the data may be gone, and these fail too.
    co_await files.file->sync();
    if (data_file) co_await data_file->sync();
    if (!has_warned)
      log::warning("{}: its last changes wait for room on its storage; free some", subject.name);
    std::this_thread::sleep_for(std::chrono::seconds(1));
  }
}

// Keeps a second process from recovering the same image, until this one closes the journal.
void lock_journal(int fd) {
  struct flock whole{.l_type = F_WRLCK, .l_whence = SEEK_SET, .l_start = 0, .l_len = 0, .l_pid = 0};
  TEMP_FAILURE_RETRY(fcntl(fd, F_SETLKW, &whole));
}

}  // namespace

Safekeeping arrange_safekeeping(const ProbedFile& probed, Keeper& keeper, const FileOptions& file) {
  Safekeeping safekeeping{.is_needed = true, .journal = nullptr};
  if (!probed.driver->traits().has_journal || file.locking != Locking::kOn) return safekeeping;
  std::vector<UniqueFd> files;
  files.push_back(probed.location->open_for_keeper());
  for (const LocationPtr& data_file : probed.data_files->listed_locations())
    files.push_back(data_file->open_for_keeper());
  if (!std::ranges::all_of(files, &UniqueFd::operator bool)) return safekeeping;
  const JournalSubject subject{probed.name(), std::string(probed.driver->name()),
                               bypasses_page_cache(file.cache)};
  const auto kept = std::make_shared<KeptImage>(subject, std::move(files), keeper);
  safekeeping.journal = {kept, &kept->journal()};
  return safekeeping;
}

void recover_image(std::vector<UniqueFd> descriptors) {
  const std::span<const UniqueFd> files = std::span(descriptors).subspan(1);
  SharedMemory journal(std::move(descriptors.front()));
  lock_journal(journal.fd());
  SharedMemory::Words memory;
  std::optional<JournalSubject> subject;
  std::string failure;
  try {
    memory = journal.map_all();
    subject = JournalContents::subject_of(memory);
    if (subject) {
      const JournalContents contents = JournalContents::parse(memory, subject->name);
      Scheduler::current().run(replay_journal(*subject, contents, files));
    }
  } catch (const std::exception& error) {
    failure = error.what();
  }
  // Once the locks are gone, others may write, and the journal must never be used again.
  JournalContents::finish(memory);
  unlock_kept_files(files);
  if (!failure.empty()) {
    log::error("{}; writes that were not flushed are lost, so check the disk's file systems",
               failure);
  } else if (subject) {
    log::info("{}: its server did not close it; all answered changes have been stored",
              subject->name);
  }
}

}  // namespace diskport
