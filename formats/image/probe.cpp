#include "formats/image/probe.h"

#include <algorithm>

#include "formats/image/datastores.h"
#include "formats/image/locate.h"
#include "formats/image/member_names.h"
#include "formats/image/parents.h"
#include "formats/image/recognition.h"
#include "formats/image/registry.h"
#include "io/base/error.h"
#include "io/base/log.h"
#include "io/stream/sequential_stream.h"

namespace diskport {
namespace {

// Opens and locks the file, and reads its headers. This comes after probing, because the format
// decides whether the file is opened for writing.
Task<> read_headers(ProbedFile& probed, const OpenOptions& options) {
  FileOptions file_options = options.file;
  file_options.writable = probed.writable;
  // An index describes a file as it was, so such a file must not appear to grow.
  if (file_options.locking == Locking::kForceShare &&
      (probed.codec != nullptr || probed.driver->is_archive()))
    file_options.locking = Locking::kOff;
  probed.stored = probed.location->open(file_options);
  if (!probed.headers) probed.headers = probed.stored;
  probed.data_files =
      std::make_shared<DataFiles>(probed.location, options.paths, file_options,
                                  probed.driver->traits().can_write ? NamedFileLocation::kDataFile
                                                                    : NamedFileLocation::kOwnFile);
  const ImageFiles files = probed.header_files();
  probed.image_info = co_await probed.driver->read_info(files);
  if (probed.driver->as_container() != nullptr) probed.image_info = guess_parts(probed.image_info);
}

std::string outer_suffix(const Location& location) {
  return location.is_range() ? "" : suffix_of(location.name());
}

std::shared_ptr<File> open_to_peek(const Location& location) {
  return location.open({.writable = false, .locking = Locking::kOff});
}

// A guest can make its raw disk start like a compressed stream. So a file that the user calls raw
// counts as compressed only if its suffix says so too.
const StreamCodec* codec_of(const Location& location, ConstBytes head, const std::string& format) {
  const StreamCodec* codec = recognise_stream(head);
  if (codec != nullptr && format == raw_driver().name() &&
      suffix_of(location.name()) != codec->suffix())
    return nullptr;
  return codec;
}

// QEMU does not know archives, and reads one as a raw disk if it is a backing file with no recorded
// format. The overlay's content depends on that, so the same is done here.
const Driver& backing_driver(const ProbedFile& above, const NamedFile& backing, ConstBytes head,
                             const Location& location) {
  if (backing.format.empty()) {
    const Driver* found = &probe_format(head, location.name());
    if (found == &raw_driver() && heeds_weak_signatures(location, suffix_of(location.name())))
      found = &guess_format(head, {});
    return found->is_archive() ? raw_driver() : *found;
  }
  const Driver* declared = find_backing_driver(backing.format);
  if (declared == nullptr) {
    fail(ENOTSUP,
         "{}: its backing file has the format \"{}\"; convert that to {}, and record the new "
         "format with `qemu-img rebase -u -b FILE -F FORMAT`",
         above.name(), backing.format, list_formats(std::not_fn(&Driver::is_archive)));
  }
  return *declared;
}

void require_finite_chain(const Location& next, const std::vector<ProbedFile>& probed_files) {
  const auto is_next = [&](const ProbedFile& probed) { return next.id() == probed.location->id(); };
  if (std::ranges::any_of(probed_files, is_next)) {
    fail(ELOOP, "{}: its backing chain loops back to {}; repair it with `qemu-img rebase -u`",
         probed_files.back().name(), next.name());
  }
  if (probed_files.size() == kMaxChainDepth) {
    fail(ELOOP, "{}: its backing chain has more than {} layers; merge some with `qemu-img commit`",
         probed_files.front().name(), kMaxChainDepth);
  }
}

// `is_stand_in` says that the user has named the file, so that the rule for named files is lifted.
Task<ProbedFile> probe_named_file(const std::vector<ProbedFile>& above, const NamedFile& backing,
                                  bool is_stand_in, const OpenOptions& options) {
  ProbedFile probed;
  std::optional<NamedFileLocation> named;
  if (is_stand_in) {
    probed.location = locate(backing.name, options.paths.remote);
  } else {
    named.emplace(*above.back().location, backing.name, NamedFileLocation::kBackingFile,
                  options.paths);
    probed.location = named->location().shared_from_this();
  }
  require_finite_chain(*probed.location, above);
  const std::shared_ptr<File> peeked = open_to_peek(*probed.location);
  const ByteVector head = co_await read_head(*peeked);
  probed.driver = &backing_driver(above.back(), backing, head, *probed.location);
  const bool has_signature = co_await has_signature_of(*probed.driver, *peeked);
  // A file that lacks the signature of its recorded format is held to the rule for raw files. So is
  // a raw disk whose guest may have written that signature.
  const bool is_surely_image =
      probed.driver->recognises(head) ||
      (has_signature && heeds_weak_signatures(*probed.location, suffix_of(probed.name())));
  if (named) named->require_allowed_as(is_surely_image ? *probed.driver : raw_driver());
  if (probed.driver->traits().has_signature && !has_signature && recognise_stream(head) != nullptr)
    fail(ENOTSUP, "{}: its backing file {} is compressed; decompress it", above.back().name(),
         probed.name());
  if (probed.driver->traits().has_signature && !has_signature) {
    fail(EINVAL, "{}: its backing file {} is not in the format {}; use the right file{}",
         above.back().name(), probed.name(), probed.driver->name(),
         above.back().image_info.parent
             ? ""
             : ", or correct the format with `qemu-img rebase -u -b FILE -F FORMAT`");
  }
  co_await read_headers(probed, options);
  co_return probed;
}

// Fails unless `parent` has the ID that `child` has recorded, or the user accepts any data.
void require_right_parent(const ProbedFile& child, const ProbedFile& parent, bool salvage) {
  const ParentLink& link = *child.image_info.parent;
  if (is_parent(link, parent.image_info)) return;
  const std::string cause = fmt::format(
      "{}: its parent should have the ID {}, but {} has {}, so that is another disk or has been "
      "changed",
      child.name(), link.ids.front(), parent.name(),
      parent.image_info.ids.empty() ? "none" : parent.image_info.ids.front());
  if (!salvage)
    fail(ESTALE, "{}; use the right file, or {} to use this one all the same", cause,
         Remedy::kSalvage);
  log::warning("{}; any byte may be wrong", cause);
}

// Returns the name of the file that fits best as the parent. No lock is taken, since most
// candidates may be other guests' disks.
Task<NamedFile> find_parent(const std::vector<ProbedFile>& above, OpenOptions options) {
  options.file.locking = Locking::kOff;
  const ProbedFile& child = above.back();
  const ParentLink& link = *child.image_info.parent;
  ParentSearch search(link);
  std::vector<std::string> names = recorded_parent_names(link);
  for (const bool is_recorded : std::array{true, false}) {
    if (!is_recorded) names = other_parent_names(link, *child.location, *child.driver);
    for (const std::string& name : names) {
      const NamedFile candidate{name, child.image_info.backing->format};
      try {
        const ProbedFile probed = co_await probe_named_file(above, candidate, false, options);
        if (search.is_settled_by(candidate, probed.image_info)) co_return candidate;
      } catch (const Error& error) {
        // A clone often has the name of its parent, and is then a candidate itself.
        if (error.code() != ELOOP || above.size() == kMaxChainDepth) search.note_failure(error);
      }
    }
  }
  co_return search.best(child.name());
}

Task<ProbedFile> probe_backing_file(const std::vector<ProbedFile>& above,
                                    const OpenOptions& options) {
  const ImageInfo& child = above.back().image_info;
  const bool is_stand_in = above.size() <= options.backing.size();
  NamedFile backing = *child.backing;
  if (is_stand_in) {
    const NamedFile& stand_in = options.backing[above.size() - 1];
    backing = {stand_in.name, stand_in.format.empty() ? backing.format : stand_in.format};
  } else if (child.parent) {
    backing = co_await find_parent(above, options);
  }
  ProbedFile probed = co_await probe_named_file(above, backing, is_stand_in, options);
  if (child.parent) require_right_parent(above.back(), probed, options.salvage);
  co_return probed;
}

void refuse_if_datastore(const Location& directory) {
  const std::vector<std::string> snapshots = snapshots_in(directory);
  if (snapshots.empty()) return;
  fail(EISDIR, "{0}: it is a whole datastore; give one of its snapshots, such as {0}/{1}{2}/",
       directory.name(), content_prefix_of(directory), snapshots.back());
}

// Sets the codec, and returns the first bytes of what the file holds.
Task<ByteVector> peek_through_compression(ProbedFile& probed, std::shared_ptr<File> peeked,
                                          const std::string& format) {
  ByteVector head = co_await read_head(*peeked);
  probed.codec = codec_of(*probed.location, head, format);
  if (probed.codec == nullptr) co_return head;
  const auto stream = std::make_shared<SequentialStream>(peeked, *probed.codec,
                                                         StreamDecoder::Pace::kAsLittleAsPossible);
  head = co_await read_head(*stream);
  if (stream->size() == 0 ||
      (format.empty() && stream->readable_extent(HostOffset(0), 1).is_lost)) {
    fail_as<DamagedArchive>(
        "{}: nothing can be read: {}; use another copy", probed.name(),
        stream->damage().cause.empty() ? "the compressed stream is empty" : stream->damage().cause);
  }
  if (format.empty() && recognise_stream(head) != nullptr) {
    fail(ENOTSUP, "{}: it is compressed twice; undo the outer {}, or {} if it is a raw disk",
         probed.name(), probed.codec->name(), Remedy::kRawFormat);
  }
  probed.headers = stream;
  co_return head;
}

Task<const Driver*> recognise_content(const ProbedFile& probed, File& peeked, ConstBytes head) {
  const std::string suffix = probed.inner_suffix();
  // The footer of a compressed file cannot be seen until it has been indexed.
  const Driver* named = find_driver_by_suffix(suffix);
  if (probed.codec != nullptr && named != nullptr && named->traits().has_footer) co_return named;
  const Driver* driver = &probe_format(head, probed.name());
  if (driver != &raw_driver()) co_return driver;
  if (heeds_weak_signatures(*probed.location, suffix)) {
    ByteVector tail;
    if (probed.codec == nullptr) tail = co_await read_tail(peeked);
    driver = &guess_format(head, tail);
  }
  if (driver == &raw_driver() && !probed.location->is_range())
    require_name_of_raw_disk(probed.name(), suffix);
  co_return driver;
}

// Sets the driver and the codec. `format` is empty if the user has named none.
Task<> recognise_file(ProbedFile& probed, const std::string& format) {
  const std::shared_ptr<File> peeked = open_to_peek(*probed.location);
  probed.was_probed = format.empty();
  probed.driver =
      format.empty() ? find_driver_by_suffix(outer_suffix(*probed.location)) : find_driver(format);
  if (probed.driver == nullptr && !format.empty())
    fail(EINVAL, "there is no format \"{}\"", format);
  // If the name and the footer agree, the first sector is the guest's and may hold anything.
  if (probed.driver != nullptr && probed.driver->traits().has_footer) {
    const ByteVector tail = co_await read_tail(*peeked);
    if (probed.driver->recognises_footer(tail)) co_return;
  }
  const ByteVector head = co_await peek_through_compression(probed, peeked, format);
  if (format.empty()) probed.driver = co_await recognise_content(probed, *peeked, head);
}

// Whether a backing file follows the last of `probed_files`. Fails if the user has named one for an
// image that has none, because that would show data where the image means zeros.
bool chain_goes_on(const std::vector<ProbedFile>& probed_files, const OpenOptions& options) {
  const bool names_one = probed_files.back().image_info.backing.has_value();
  if (probed_files.size() > options.backing.size()) return names_one;
  const std::string& stand_in = options.backing[probed_files.size() - 1].name;
  if (!names_one && !stand_in.empty()) {
    fail(EINVAL, "{}: it has no backing file for {} to stand in for; leave that out",
         probed_files.back().name(), stand_in);
  }
  return !stand_in.empty();
}

}  // namespace

bool ProbedFile::knows_all_sizes() const {
  return std::ranges::count(image_info.parts, File::kUnknownSize, &PartInfo::size) == 0 &&
         image_info.is_complete;
}

std::string ProbedFile::inner_suffix() const {
  std::string outer = outer_suffix(*location);
  if (codec == nullptr || outer != codec->suffix()) return outer;
  return suffix_of(name().substr(0, name().size() - outer.size()));
}

Task<ProbedFile> probe_top_file(const Location& location, const OpenOptions& options) {
  ProbedFile probed;
  probed.location = find_manifest(location);
  if (!probed.location) probed.location = location.shared_from_this();
  if (probed.location->is_directory()) refuse_if_datastore(location);
  co_await recognise_file(probed, options.format);
  probed.writable = options.file.writable && probed.driver->traits().can_write &&
                    probed.codec == nullptr && !options.temporary_overlay &&
                    options.selection.snapshot.empty() && !location.is_read_only();
  const Driver* named = find_driver_by_suffix(outer_suffix(*probed.location));
  if (probed.writable && probed.was_probed && named != nullptr && named->traits().has_footer) {
    fail(EPERM,
         "{}: it is a {} image, but with this suffix its guest could turn it into another format; "
         "rename it, or {}",
         probed.name(), probed.driver->name(), Remedy::kReadOnly);
  }
  co_await read_headers(probed, options);
  co_return probed;
}

Task<> probe_chain(const Location& location, const OpenOptions& options,
                   std::vector<ProbedFile>& probed_files) {
  ProbedFile probed = co_await probe_top_file(location, options);
  probed_files.push_back(std::move(probed));
  co_await probe_backing_files(options, probed_files);
}

Task<> probe_backing_files(const OpenOptions& options, std::vector<ProbedFile>& probed_files) {
  for (;;) {
    probed_files.back().open_data_files();
    // For a container, the stand-ins are those of the disk in it.
    if (probed_files.back().driver->as_container() != nullptr) co_return;
    if (!chain_goes_on(probed_files, options)) co_return;
    ProbedFile probed = co_await probe_backing_file(probed_files, options);
    probed_files.push_back(std::move(probed));
  }
}

Task<std::vector<ProbedFile>> peek_at_chain(const Location& location, OpenOptions options) {
  options.file.locking = Locking::kOff;
  std::vector<ProbedFile> probed_files;
  co_await probe_chain(location, options, probed_files);
  co_return probed_files;
}

std::vector<FileId> files_of(const std::vector<ProbedFile>& probed_files) {
  std::vector<FileId> files;
  for (const ProbedFile& probed : probed_files) {
    files.push_back(probed.location->id());
    std::ranges::copy(probed.data_files->listed_ids(), std::back_inserter(files));
  }
  return files;
}

Task<ProbedFile> open_for_change(const Location& location, OpenOptions options) {
  options.file.writable = true;
  ProbedFile probed = co_await probe_top_file(location, options);
  if (location.is_read_only())
    fail(EROFS, "{}: its storage is read-only; change a copy of it", probed.name());
  if (!probed.writable) {
    fail(EROFS, "{}: only an uncompressed {} image can be changed; copy the disk out first",
         probed.name(),
         list_formats([](const Driver& driver) { return driver.traits().can_write; }));
  }
  co_return probed;
}

}  // namespace diskport
