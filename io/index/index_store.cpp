#include "io/index/index_store.h"

#include <fcntl.h>
#include <sys/stat.h>

#include "io/base/compression.h"
#include "io/base/environment.h"
#include "io/base/error.h"
#include "io/base/log.h"
#include "io/base/text.h"
#include "io/crypto/digest.h"
#include "io/local/scratch_file.h"
#include "io/remote/url.h"

namespace diskport {
namespace {

namespace fs = std::filesystem;

constexpr std::string_view kIndexSuffix = ".index";
constexpr size_t kNameDigits = 32;

fs::path default_directory() {
  const fs::path cache = environment_variable("XDG_CACHE_HOME");
  return (cache.is_absolute() ? cache : fs::path(home_directory()) / ".cache") / "diskport";
}

// Whoever can write an index controls what the disk reads as. So this returns null unless the file
// belongs to this user and nobody else may write it. O_NONBLOCK keeps a FIFO from hanging the open.
std::shared_ptr<HostFile> open_if_trusted(const fs::path& path) {
  UniqueFd fd(::open(path.c_str(), O_RDONLY | O_NOFOLLOW | O_NONBLOCK | O_CLOEXEC));
  struct stat status{};
  if (!fd || fstat(fd.get(), &status) != 0 || !S_ISREG(status.st_mode) ||
      status.st_uid != geteuid() || (status.st_mode & (S_IWGRP | S_IWOTH)) != 0) {
    return nullptr;
  }
  fcntl(fd.get(), F_SETFL, 0);
  return std::make_shared<HostFile>(std::move(fd), path);
}

// Gives a nameless file the name `path`. A link cannot replace a file, so it gets a temporary name
// first and is then renamed. If the file system cannot link it, it is copied.
void link_into_place(const HostFile& file, const fs::path& path) {
  const std::string source = path_of_descriptor(file.fd());
  const fs::path temporary = fmt::format("{}.{}", path.native(), gettid());
  std::error_code error;
  fs::remove(temporary, error);
  if (linkat(AT_FDCWD, source.c_str(), AT_FDCWD, temporary.c_str(), AT_SYMLINK_FOLLOW) != 0) {
    fs::copy_file(source, temporary, error);
  }
  if (!error) fs::rename(temporary, path, error);
  if (!error) return;
  unlink(temporary.c_str());
  fail_system(error.value(), "{}: cannot store the index", path.native());
}

bool is_index_name(const std::string& name) {
  return name.find_first_not_of("0123456789abcdef") == kNameDigits &&
         name.substr(kNameDigits).starts_with(kIndexSuffix);
}

// Returns nothing if the index is damaged.
Task<std::optional<std::string>> archive_path_in(const std::shared_ptr<HostFile>& file,
                                                 const IndexHeader& header) {
  const IndexFile index(file, HostOffset(0));
  Buffer path;
  const auto failure = co_await failure_of(assign(path, index.read(header.archive_path)));
  if (failure) co_return std::nullopt;
  co_return std::string(as_text(path.bytes()));
}

bool may_be_same_content(const ArchiveStamp& one, const ArchiveStamp& other) {
  return one.size == other.size && one.sample_crc == other.sample_crc;
}

// The descriptor is reopened, since the path may lead to a newer index by now. A failure only means
// that the next open compares the archive again.
Task<> try_to_restamp(const HostFile& index, IndexHeader header, const ArchiveStamp& stamp) {
  UniqueFd fd(::open(path_of_descriptor(index.fd()).c_str(), O_WRONLY | O_CLOEXEC));
  if (!fd) co_return;
  HostFile writable(std::move(fd), index.name(), HostFile::Syncs::kIgnored);
  header.stamp = stamp;
  co_await failure_of(rewrite_index_header(writable, header));
}

Task<bool> is_worth_keeping(const std::shared_ptr<HostFile>& file) {
  const std::optional<IndexHeader> header = co_await read_index_header(*file);
  if (!header) co_return false;
  const std::optional<std::string> archive = co_await archive_path_in(file, *header);
  if (!archive) co_return false;
  // The index is kept if the archive's absence is not certain, as when it is remote or its file
  // server is down.
  if (protocol_of(*archive)) co_return true;
  std::error_code unknown;
  fs::path path = *archive;
  if (fs::exists(path, unknown) || unknown) co_return true;
  // The name of a container's member goes on from the name of the container.
  while (path.has_relative_path() && !fs::exists(path, unknown)) path = path.parent_path();
  co_return fs::is_regular_file(path, unknown);
}

}  // namespace

IndexStore::IndexStore(const fs::path& directory)
    : directory_(directory.empty() ? default_directory() : directory) {}

fs::path IndexStore::path_for(const Location& archive) const {
  const Secret hash = Digest("sha256", archive.name()).of({as_bytes(archive.canonical_name())});
  return directory_ / (hex_of(hash.bytes().first(kNameDigits / 2)) += kIndexSuffix);
}

Task<ArchiveStamp> IndexStore::stamp_of(const Location& archive, File& file) {
  const FileStamp now = archive.stamp();
  ArchiveStamp stamp{
      .size = now.size, .modified = now.content_version, .changed = now.metadata_version};
  ByteVector sample(std::min(file.size(), 4 * kKiB));
  co_await file.read(HostOffset(0), sample);
  stamp.sample_crc = crc32_of(sample);
  co_await file.read(HostOffset(file.size() - sample.size()), sample);
  stamp.sample_crc = crc32_of(sample, stamp.sample_crc);
  co_return stamp;
}

std::vector<fs::path> IndexStore::list(std::error_code& error) const {
  std::vector<fs::path> paths;
  for (fs::directory_iterator next(directory_, error); !error && next != fs::directory_iterator();
       next.increment(error)) {
    if (is_index_name(next->path().filename())) paths.push_back(next->path());
  }
  return paths;
}

// Returns the index that was built through another hard link to the archive, or an empty path.
Task<fs::path> IndexStore::find_under_other_name(const Location& archive,
                                                 const ArchiveStamp& stamp) const {
  std::error_code error;
  if (archive.is_remote() || fs::hard_link_count(archive.canonical_name(), error) < 2 || error)
    co_return fs::path();
  for (const fs::path& path : list(error)) {
    const std::shared_ptr<HostFile> file = open_if_trusted(path);
    if (!file) continue;
    const std::optional<IndexHeader> header = co_await read_index_header(*file);
    if (!header || !may_be_same_content(header->stamp, stamp)) continue;
    const std::optional<std::string> other = co_await archive_path_in(file, *header);
    if (other && fs::equivalent(*other, archive.canonical_name(), error)) co_return path;
  }
  co_return fs::path();
}

Task<std::optional<FoundIndex>> IndexStore::find(const Location& archive, const ArchiveStamp& stamp,
                                                 const Comparison& compare) const {
  fs::path path = path_for(archive);
  std::shared_ptr<HostFile> file = open_if_trusted(path);
  if (!file) {
    // If another archive's index cannot be read, the path stays as it is.
    co_await failure_of(assign(path, find_under_other_name(archive, stamp)));
    file = open_if_trusted(path);
  }
  if (!file) co_return std::nullopt;
  std::string_view fault = "damaged or of another version";
  try {
    const std::optional<IndexHeader> header = co_await read_index_header(*file);
    const bool has_stamp = header && same_bytes(header->stamp, stamp);
    if (header && !has_stamp &&
        (archive.is_remote() || !may_be_same_content(header->stamp, stamp))) {
      fault = "out of date";
    } else if (header) {
      const bool is_intact = co_await is_index_intact(*file, *header);
      FoundIndex found;
      found.index = std::make_shared<IndexFile>(file, HostOffset(file->size()), path);
      found.root = co_await found.index->read(header->root);
      if (is_intact && has_stamp) co_return found;
      if (is_intact) {
        fault = "out of date";
        const bool is_same = co_await compare(found);
        if (is_same) {
          co_await try_to_restamp(*file, *header, stamp);
          co_return found;
        }
      }
    }
  } catch (const Error& error) {
    if (error.code() == ECANCELED) throw;
    log::debug("{}", error.what());
  }
  log::info("{}: its index is {}, and will be rebuilt", archive.name(), fault);
  co_return std::nullopt;
}

std::shared_ptr<HostFile> IndexStore::begin() const {
  std::error_code ignored;
  const fs::path directory = directory_.has_filename() ? directory_ : directory_.parent_path();
  fs::create_directories(directory.parent_path(), ignored);
  mkdir(directory.c_str(), S_IRWXU);
  return make_scratch_file(directory, words_for(Remedy::kIndexDirectory));
}

// The index is not synced. If a crash damages it, the checksums show that and it is rebuilt.
Task<> IndexStore::publish(const Location& archive, const ArchiveStamp& stamp, HostFile& file,
                           IndexFile& index, ConstBytes root) const {
  IndexHeader header;
  header.stamp = stamp;
  header.archive_path = co_await index.append(as_bytes(archive.canonical_name()));
  header.root = co_await index.append(root);
  co_await write_index_header(file, header);
  link_into_place(file, path_for(archive));
}

Task<size_t> IndexStore::prune() const {
  size_t removed = 0;
  std::error_code error;
  for (const fs::path& path : list(error)) {
    const std::shared_ptr<HostFile> file = open_if_trusted(path);
    if (!file) continue;
    const bool keep = co_await is_worth_keeping(file);
    if (!keep && unlink(path.c_str()) == 0) ++removed;
  }
  if (error && error != std::errc::no_such_file_or_directory) {
    fail_system(error.value(), "{}: cannot list the indexes", directory_.native());
  }
  co_return removed;
}

}  // namespace diskport
