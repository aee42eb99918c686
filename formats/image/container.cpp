#include "formats/image/container.h"

#include <set>

#include "formats/block/raw_layer.h"
#include "formats/container/ovf.h"
#include "formats/image/member_names.h"
#include "formats/image/recognition.h"
#include "formats/image/registry.h"
#include "io/base/log.h"

namespace diskport {
namespace {

// A member, and what probing has made of it.
struct Candidate {
  const MemberFile* member = nullptr;
  LocationPtr location;
  const OvfDisk* listed = nullptr;
  bool is_disk = false;
  std::vector<ProbedFile> chain{};
  std::exception_ptr failure{};  // This is set for a disk that cannot be opened.
};

class ContainerOpener {
 public:
  ContainerOpener(const ProbedFile& container, const OpenedMembers& members)
      : container_(container),
        set_(*members.set),
        options_(members.options),
        keyring_(options_.passphrases) {
    image_.driver = container.driver;
    image_.files.push_back(container.location->id());
    if (options_.verifies) image_.locations.push_back(container.location);
    for (const MemberFile& member : set_.members()) {
      if (!member.is_chunk || !member.location) continue;
      image_.files.push_back(member.location->id());
      if (options_.verifies) image_.locations.push_back(member.location);
    }
    image_.salvages = options_.salvage;
    image_.damage = members.damage;
    image_.may_have_wrong_bytes = members.may_have_wrong_bytes;
  }

  Task<OpenedImage> open() {
    listed_ = co_await read_ovf_disks(set_, options_.salvage);
    for (const OvfDisk& disk : listed_) {
      if (set_.find(disk.member) == nullptr) note_missing(disk.member);
    }
    std::vector<Candidate> candidates;
    for (const MemberFile& member : set_.members()) {
      if (member.is_chunk) continue;
      candidates.push_back({&member, set_.locate(member.name), find_listed(member.name)});
      if (listed_.empty() || candidates.back().listed != nullptr)
        co_await examine(candidates.back());
    }
    for (Candidate& candidate : candidates) {
      if (candidate.is_disk && !extents_.contains(candidate.location->id())) {
        co_await add_disk_or_salvage(candidate);
      } else {
        co_await add_file(*candidate.member);
      }
    }
    if (std::ranges::none_of(image_.parts, &PartDisk::is_disk)) refuse_without_disk();
    if (listed_.empty() && main_parts_.size() == 1) image_.main_part = main_parts_.front();
    co_return std::move(image_);
  }

 private:
  const OvfDisk* find_listed(const std::string& name) const {
    const auto found = std::ranges::find(listed_, name, &OvfDisk::member);
    return found == listed_.end() ? nullptr : &*found;
  }

  // A member that only fails to be something, such as a text in lz4, is an ordinary file.
  Task<> examine(Candidate& candidate) {
    const Driver* named = format_by_name(candidate.member->name);
    candidate.is_disk =
        candidate.listed != nullptr || (named != nullptr && named->as_container() == nullptr);
    candidate.failure = co_await failure_of(probe(candidate));
    for (size_t depth = 0; depth < candidate.chain.size(); ++depth) {
      ProbedFile& probed = candidate.chain[depth];
      probed.headers.reset();
      extents_.insert(probed.data_files->listed_ids().begin(),
                      probed.data_files->listed_ids().end());
      if (depth != 0) parents_.insert(probed.location->id());
    }
    rethrow_if_outage(candidate.failure);
    try {
      if (candidate.failure) std::rethrow_exception(candidate.failure);
    } catch (const Error& error) {
      log::debug("{}", error.what());
    }
  }

  Task<> probe(Candidate& candidate) {
    ProbedFile top = co_await probe_top_file(*candidate.location, options_);
    if (candidate.listed != nullptr) {
      // A listed member is a disk, whatever its guest has written to it.
      OpenOptions as_raw = options_;
      as_raw.format = raw_driver().name();
      if (top.driver->as_container() != nullptr)
        top = co_await probe_top_file(*candidate.location, as_raw);
      top.may_be_raw_disk &= !candidate.listed->is_image;
    } else if (top.driver != &raw_driver()) {
      candidate.is_disk = top.driver->as_container() == nullptr;
    } else if (top.codec != nullptr) {
      // Without the suffix of its compression, this is something like initrd.img.
      candidate.is_disk &= suffix_of(top.name()) != top.inner_suffix();
    } else if (!candidate.is_disk) {
      candidate.is_disk = co_await looks_like_raw_disk(*candidate.member->file);
    }
    if (!candidate.is_disk) co_return;
    top.may_be_raw_disk &= container_.was_probed;
    if (top.has_untrusted_names()) {
      fail(EPERM,
           "{}: it names another member, but a guest could have written that to a raw disk; if you "
           "trust the archive, {} as {}",
           top.name(), Remedy::kNameFormat, container_.driver->name());
    }
    OpenOptions options = options_;
    if (!top.image_info.backing) options.backing.clear();
    candidate.chain.push_back(std::move(top));
    co_await probe_backing_files(options, candidate.chain);
  }

  // It does if it consists of sectors, and either has a boot sector or is all that there is.
  Task<bool> looks_like_raw_disk(File& file) const {
    if (file.size() < 64 * kKiB || !is_aligned(file.size(), kSectorSize)) co_return false;
    const ByteVector head = co_await read_head(file);
    co_return set_.members().size() == 1 || as_text(head).ends_with("\x55\xaa");
  }

  Task<> add_disk_or_salvage(Candidate& candidate) {
    try {
      co_await add_disk(candidate);
    } catch (const DamagedArchive& error) {
      // The member's own remedy would apply to the container, where it means something else.
      if (!options_.salvage) {
        throw DamagedArchive(error.message().with_remedy(
            "use another copy, or {} to get what is left", Remedy::kSalvage));
      }
      log::warning("{}", error.message().without_remedy().text());
      note_damage(candidate.member->name + " cannot be opened");
    }
  }

  Task<> add_disk(Candidate& candidate) {
    if (candidate.failure) std::rethrow_exception(candidate.failure);
    if (candidate.listed != nullptr) require_as_listed(candidate);
    OpenedImage disk = co_await open_chain(candidate.chain, options_, keyring_);
    const std::string& name = candidate.member->name;
    if (!disk.damage.empty()) note_damage(fmt::format("in {}, {}", name, disk.damage));
    image_.may_have_wrong_bytes |= disk.may_have_wrong_bytes;
    image_.files.insert(image_.files.end(), disk.files.begin(), disk.files.end());
    image_.locations.insert(image_.locations.end(), disk.locations.begin(), disk.locations.end());
    image_.is_secret |= disk.is_secret;
    if (disk.main_part && !parents_.contains(candidate.location->id()))
      main_parts_.push_back(image_.parts.size() + *disk.main_part);
    if (disk.main_part && !listed_.empty() && candidate.listed == &listed_.front() &&
        !candidate.listed->is_cd)
      image_.main_part = image_.parts.size() + *disk.main_part;
    for (PartDisk& part : disk.parts) {
      part.name = part.name.empty() ? name : name + "/" + part.name;
      image_.parts.push_back(std::move(part));
    }
  }

  // Some programs record sizes that are not those of their files. So the size counts only where the
  // file's own format might not show that a piece is missing.
  void require_as_listed(const Candidate& candidate) const {
    const OvfDisk& listed = *candidate.listed;
    const ProbedFile& top = candidate.chain.front();
    if (listed.has_parent && !top.image_info.backing)
      fail(ENOTSUP, "{}: it holds only the changes to another disk; import it with ovftool",
           top.name());
    if (listed.is_image && top.driver == &raw_driver())
      fail_as_damaged(*top.stored, "it does not start as the format that the OVF gives for it");
    const bool is_raw = top.driver == &raw_driver() && top.codec == nullptr;
    if ((is_raw || listed.is_chunked) && top.stored->size() < listed.file_size &&
        !options_.salvage) {
      fail_as<DamagedArchive>(
          "{}: damaged: it has only {} of its {} bytes; use a complete copy, or {} to get what is "
          "left",
          top.name(), top.stored->size(), listed.file_size, Remedy::kSalvage);
    }
  }

  Task<> add_file(const MemberFile& member) {
    std::vector<std::shared_ptr<Layer>> layers;
    layers.push_back(std::make_shared<RawLayer>(member.file, false));
    BackingChain chain = co_await make_chain(std::move(layers), options_, false, member.name);
    image_.parts.push_back({member.name, std::make_shared<Disk>(std::move(chain)), false});
  }

  void note_missing(const std::string& name) {
    const std::string cause =
        fmt::format("its OVF lists the disk {}, which it does not have", name);
    if (!options_.salvage) {
      fail_as<DamagedArchive>("{}: damaged: {}; use a complete copy, or {} to get the other disks",
                              container_.name(), cause, Remedy::kSalvage);
    }
    note_damage(cause);
  }

  void note_damage(const std::string& damage) {
    if (image_.damage.empty()) image_.damage = damage;
  }

  [[noreturn]] void refuse_without_disk() const {
    if (!image_.damage.empty())
      fail_as_damaged(*container_.stored, "no disk is left, because " + image_.damage);
    fail(ENOTSUP,
         "{}: this {} archive holds no disk; unpack it to get its files, or {} to serve its bytes",
         container_.name(), container_.driver->name(), Remedy::kRawFormat);
  }

  const ProbedFile& container_;
  const MemberSet& set_;
  const OpenOptions& options_;
  Keyring keyring_;
  std::vector<OvfDisk> listed_;
  std::set<FileId> extents_;  // the members that hold the data of another
  std::set<FileId> parents_;  // the members that are backing files of another
  std::vector<size_t> main_parts_;
  OpenedImage image_;
};

}  // namespace

Task<OpenedImage> open_container(const ProbedFile& container, const OpenedMembers& members) {
  ContainerOpener opener(container, members);
  co_return co_await opener.open();
}

}  // namespace diskport
