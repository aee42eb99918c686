#include "formats/image/probe.h"

#include <algorithm>

#include "formats/image/locate.h"
#include "formats/image/registry.h"
#include "io/base/error.h"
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
  probed.data_files = std::make_shared<DataFiles>(probed.location, options.paths, file_options);
  const ImageFiles files = probed.header_files();
  probed.image_info = co_await probed.driver->read_info(files);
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
                             const std::string& path) {
  if (backing.format.empty()) {
    const Driver& found = probe_format(head, path);
    return found.is_archive() ? raw_driver() : found;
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

Task<ProbedFile> probe_backing_file(const std::vector<ProbedFile>& above,
                                    const OpenOptions& options) {
  NamedFile backing = *above.back().image_info.backing;
  ProbedFile probed;
  std::optional<NamedFileLocation> named;
  if (above.size() <= options.backing.size()) {
    const NamedFile& stand_in = options.backing[above.size() - 1];
    probed.location = locate(stand_in.name, options.paths.remote);
    if (!stand_in.format.empty()) backing.format = stand_in.format;
  } else {
    named.emplace(*above.back().location, backing.name, NamedFileLocation::kBackingFile,
                  options.paths);
    probed.location = named->location().shared_from_this();
  }
  require_finite_chain(*probed.location, above);
  const std::shared_ptr<File> peeked = open_to_peek(*probed.location);
  const ByteVector head = co_await read_head(*peeked);
  probed.driver = &backing_driver(above.back(), backing, head, probed.name());
  // A file that lacks the signature of its recorded format is held to the rule for raw files.
  if (named)
    named->require_allowed_as(probed.driver->recognises(head) ? *probed.driver : raw_driver());
  if (probed.driver->traits().has_signature && !probed.driver->recognises(head)) {
    fail(EINVAL,
         "{}: its backing file {} is not in the format {}; use the right file, or correct the "
         "format with `qemu-img rebase -u -b FILE -F FORMAT`",
         above.back().name(), probed.name(), probed.driver->name());
  }
  co_await read_headers(probed, options);
  co_return probed;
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
  std::string outer = suffix_of(name());
  if (codec == nullptr || outer != codec->suffix()) return outer;
  return suffix_of(name().substr(0, name().size() - outer.size()));
}

Task<ProbedFile> probe_top_file(const Location& location, const OpenOptions& options) {
  ProbedFile probed;
  probed.location = location.shared_from_this();
  const std::shared_ptr<File> peeked = open_to_peek(location);
  ByteVector head = co_await read_head(*peeked);
  probed.codec = codec_of(location, head, options.format);
  if (probed.codec != nullptr) {
    const auto stream = std::make_shared<SequentialStream>(
        peeked, *probed.codec, StreamDecoder::Pace::kAsLittleAsPossible);
    head = co_await read_head(*stream);
    if (stream->size() == 0 ||
        (options.format.empty() && stream->readable_extent(HostOffset(0), 1).is_lost)) {
      fail_as<DamagedArchive>("{}: nothing can be read: {}; use another copy", probed.name(),
                              stream->damage().cause.empty() ? "the compressed stream is empty"
                                                             : stream->damage().cause);
    }
    if (options.format.empty() && recognise_stream(head) != nullptr) {
      fail(ENOTSUP, "{}: it is compressed twice; undo the outer {}, or {} if it is a raw disk",
           probed.name(), probed.codec->name(), Remedy::kRawFormat);
    }
    probed.headers = stream;
  }

  probed.was_probed = options.format.empty();
  probed.driver =
      probed.was_probed ? &probe_format(head, probed.name()) : find_driver(options.format);
  if (probed.driver == nullptr) fail(EINVAL, "there is no format \"{}\"", options.format);
  if (probed.was_probed && !probed.driver->traits().has_signature) {
    require_suffix_of_raw_disk(probed.inner_suffix(), probed.name());
  }
  probed.writable = options.file.writable && probed.driver->traits().can_write &&
                    probed.codec == nullptr && !options.temporary_overlay &&
                    options.selection.snapshot.empty() && !location.is_read_only();
  co_await read_headers(probed, options);
  co_return probed;
}

Task<> probe_chain(const Location& location, const OpenOptions& options,
                   std::vector<ProbedFile>& probed_files) {
  ProbedFile probed = co_await probe_top_file(location, options);
  probed_files.push_back(std::move(probed));
  for (;;) {
    probed_files.back().open_data_files();
    if (!chain_goes_on(probed_files, options)) co_return;
    probed = co_await probe_backing_file(probed_files, options);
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
