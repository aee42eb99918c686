#include "formats/image/chain.h"

#include <algorithm>
#include <array>

#include "formats/image/locate.h"
#include "formats/image/other_files.h"
#include "formats/image/parents.h"
#include "formats/image/recognition.h"
#include "formats/image/registry.h"
#include "formats/image/restore_source.h"
#include "io/base/log.h"
#include "io/stream/stream_codec.h"

namespace diskport {
namespace {

// QEMU does not know archives, and reads one as a raw disk if it is a backing file with no recorded
// format. The overlay's content depends on that, so the same is done here.
const Driver& backing_driver(const ProbedFile& above, const NamedFile& backing, ConstBytes head,
                             const Location& location) {
  if (backing.format.empty()) {
    if (is_named_raw(location)) return raw_driver();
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
    const bool is_identified = above.back().image_info.parent && !options.salvage;
    named.emplace(*above.back().location, backing.name,
                  is_identified ? NamedFileLocation::kParent : NamedFileLocation::kBackingFile,
                  options.paths);
    probed.location = named->location().shared_from_this();
  }
  require_finite_chain(*probed.location, above);
  const std::shared_ptr<File> peeked = open_to_peek(*probed.location);
  const ByteVector head = co_await read_head(*peeked);
  probed.driver = &backing_driver(above.back(), backing, head, *probed.location);
  probed.was_probed = backing.format.empty();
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
  enum Round : uint8_t { kRecorded, kOtherCase, kAnyName };
  for (const Round round : std::array{kRecorded, kOtherCase, kAnyName}) {
    std::vector<std::string> names;
    if (round == kRecorded) names = recorded_parent_names(link);
    if (round == kOtherCase) names = names_in_other_case(link, *child.location);
    if (round == kAnyName && search.go_by_id_alone())
      names = names_of_format(*child.location, *child.driver);
    for (const std::string& name : names) {
      const NamedFile candidate{name, child.image_info.backing->format};
      try {
        const ProbedFile probed = co_await probe_named_file(above, candidate, false, options);
        if (search.is_settled_by(candidate, probed.location->id(), probed.image_info))
          co_return candidate;
      } catch (const Error& error) {
        // A clone often has the name of its parent, and is then a candidate itself.
        if (error.code() != ELOOP || above.size() == kMaxChainDepth) search.note_failure(error);
      }
    }
  }
  co_return search.best(child.name());
}

// Fails if a file that would be read as a raw disk is recognisably something else.
Task<> require_raw_backing_file(const ProbedFile& child, const ProbedFile& backing,
                                bool is_stand_in) {
  const ByteVector head = co_await read_head(*backing.stored);
  std::string content = other_content_of(head, backing.stored->size(), backing.inner_suffix());
  if (is_stand_in && !is_named_raw(*backing.location) && has_strong_signature(head))
    content = "an image, an archive or a compressed file";
  const std::optional<Message> objection = objection_to_name(*backing.location);
  if (objection && is_stand_in && content.empty()) content = objection->cause;
  if (content.empty()) co_return;
  fail(ENOTSUP, "{}: its backing file must be a raw disk, and {} is none ({}); use the right file",
       child.name(), backing.name(), content);
}

Task<ProbedFile> probe_backing_file(const std::vector<ProbedFile>& above,
                                    const OpenOptions& options) {
  const ImageInfo& child = above.back().image_info;
  const bool is_stand_in = above.size() <= options.backing.size();
  NamedFile backing = *child.backing;
  if (is_stand_in) {
    const NamedFile& stand_in = options.backing[above.size() - 1];
    backing = {stand_in.name, stand_in.format.empty() ? backing.format : stand_in.format};
  } else {
    above.back().require_trusted_names();
    if (child.parent) backing = co_await find_parent(above, options);
  }
  ProbedFile probed = co_await probe_named_file(above, backing, is_stand_in, options);
  const bool is_called_raw = is_stand_in && !options.backing[above.size() - 1].format.empty();
  if (probed.driver == &raw_driver() && (is_stand_in ? !is_called_raw : probed.was_probed))
    co_await require_raw_backing_file(above.back(), probed, is_stand_in);
  if (child.parent) require_right_parent(above.back(), probed, options.salvage);
  co_return probed;
}

// Whether a backing file follows the last of `probed_files`. Fails if the user has named one for an
// image that has none, because that would show data where the image means zeros.
bool chain_goes_on(const std::vector<ProbedFile>& probed_files, const OpenOptions& options) {
  if (is_unfinished_restore(probed_files.back().image_info)) return false;
  const bool names_one = probed_files.back().image_info.backing.has_value();
  if (probed_files.size() > options.backing.size()) return names_one;
  const StorageName& stand_in = options.backing[probed_files.size() - 1].name;
  if (!names_one && !stand_in.empty()) {
    fail(EINVAL, "{}: it has no backing file for {} to stand in for; leave that out",
         probed_files.back().name(), stand_in);
  }
  return !stand_in.empty();
}

}  // namespace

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

std::vector<LocationPtr> locations_of(const std::vector<ProbedFile>& probed_files) {
  std::vector<LocationPtr> locations;
  for (const ProbedFile& probed : probed_files) {
    locations.push_back(probed.location);
    std::ranges::copy(probed.data_files->listed_locations(), std::back_inserter(locations));
  }
  return locations;
}

bool has_secret_data(const std::vector<ProbedFile>& probed_files) {
  return std::ranges::any_of(
      probed_files, [](const ProbedFile& probed) { return probed.image_info.is_encrypted; });
}

}  // namespace diskport
