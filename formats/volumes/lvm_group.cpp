#include "formats/volumes/lvm_group.h"

#include <set>

#include "formats/volumes/lvm_label.h"
#include "formats/volumes/lvm_text.h"
#include "formats/volumes/striped_disk.h"
#include "io/base/parsing.h"

namespace diskport::lvm {
namespace {

constexpr uint64_t kMaxVolumeSize = uint64_t{1} << 62;
constexpr uint64_t kMaxStripes = 128;
constexpr uint64_t kMinStripeSize = 4 * kKiB;
constexpr size_t kMaxGroups = 16;

// Names become paths, so this holds them to LVM's own rule.
std::string checked_name(std::string_view name) {
  constexpr size_t kMaxLength = 127;
  constexpr std::string_view kAllowed =
      "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789+_.-";
  if (name.empty() || name.size() > kMaxLength || name == "." || name == ".." ||
      name.front() == '-' || name.find_first_not_of(kAllowed) != std::string_view::npos)
    fail(EINVAL, "it has an invalid name");
  return std::string(name);
}

std::string id_of(const Section& section) {
  std::string id(section.text("id"));
  std::erase(id, '-');
  return checked_name(id);
}

const Section& group_in(const Section& text) {
  if (text.sections.empty()) fail(EINVAL, "it describes no volume group");
  return text.sections.front();
}

void note_damage(Volume& volume, const Error& error) {
  volume.problem = fmt::format("its LVM metadata is damaged: {}", error.what());
}

// Turns the section of one group into volumes. Its calls throw if the metadata is invalid.
class GroupBuilder {
 public:
  GroupBuilder(const Section& group, std::string name,
               const std::multimap<std::string, Volume*>& physical_volumes)
      : logical_volumes_(group.section("logical_volumes").sections),
        extent_size_(group.number("extent_size", 1, UINT32_MAX) * kSectorSize),
        id_(id_of(group)),
        group_{std::move(name)} {
    for (const Section& member : group.section("physical_volumes").sections)
      add_member(member, physical_volumes);
  }

  VolumeGroup build() {
    for (const Section& volume : logical_volumes_) note_snapshot(volume);
    std::set<std::string_view> names;
    for (const Section& volume : logical_volumes_) {
      if (!names.insert(volume.name).second) fail(EINVAL, "it has a name twice");
      if (is_shown(volume)) group_.volumes.push_back(build_volume(volume));
    }
    return std::move(group_);
  }

 private:
  struct Member {
    DiskRange extents;
    std::string problem;
  };

  uint64_t extents_in(const Section& section, std::string_view key) const {
    return section.number(key, 0, kMaxVolumeSize / extent_size_) * extent_size_;
  }

  void add_member(const Section& section, const std::multimap<std::string, Volume*>& found) {
    const uint64_t start = section.number("pe_start", 0, kMaxVolumeSize / kSectorSize);
    const uint64_t size = extents_in(section, "pe_count");
    group_.size = std::min(group_.size + size, kMaxVolumeSize);
    Member& member = members_[section.name];
    const auto [first, last] = found.equal_range(id_of(section));
    for (auto each = first; each != last; ++each) each->second->group = group_.name;
    if (first == last) {
      member.problem = "some of it is on a physical volume that is not among these disks";
    } else if (std::next(first) != last) {
      member.problem = fmt::format(
          "{} and {} are copies of one physical volume; restore the right disk by itself",
          first->second->name, std::next(first)->second->name);
    } else {
      member.extents = first->second->range->subrange(start * kSectorSize, size);
      sector_size_ = std::max(sector_size_, first->second->sector_size);
    }
  }

  static bool is_snapshot_link(const Section& volume) {
    return !volume.sections.empty() && volume.sections.front().text("type") == "snapshot";
  }

  // A classic snapshot takes two entries. One is a linear volume that has the snapshot's name but
  // holds only the changed blocks, and the other links that to its origin. A thin snapshot shows
  // its external origin wherever it has no data of its own.
  void note_snapshot(const Section& volume) {
    for (const Section& segment : volume.sections) {
      if (!segment.list("external_origin").empty())
        origins_.insert(segment.text("external_origin"));
    }
    if (!is_snapshot_link(volume)) return;
    const Section& link = volume.sections.front();
    const bool is_merging = !link.list("merging_store").empty();
    origins_.insert(link.text("origin"));
    special_layouts_[link.text(is_merging ? "merging_store" : "cow_store")] = "snapshot";
    if (is_merging) special_layouts_[link.text("origin")] = "snapshot-merge";
  }

  bool is_shown(const Section& volume) const {
    return special_layouts_.contains(volume.name) ||
           (std::ranges::count(volume.list("status"), "VISIBLE") != 0 && !is_snapshot_link(volume));
  }

  std::string layout_of(const Section& volume) const {
    if (const auto special = special_layouts_.find(volume.name); special != special_layouts_.end())
      return std::string(special->second);
    std::string layout = "linear";
    for (const Section& segment : volume.sections) {
      if (segment.text("type") != "striped") return checked_name(segment.text("type"));
      if (segment.text("stripe_count") != "1") layout = "striped";
    }
    return layout;
  }

  Volume build_volume(const Section& section) const {
    Volume volume{.name = group_.name + "/" + checked_name(section.name),
                  .layout = layout_of(section),
                  .sector_size = sector_size_,
                  .has_snapshots = origins_.contains(section.name),
                  .id = fmt::format("{}{}", id_, fmt::join(section.list("id"), ""))};
    std::erase(volume.id, '-');
    for (const Section& segment : section.sections) {
      if (extents_in(segment, "start_extent") != volume.size)
        fail(EINVAL, "the segments of {} are not consecutive", section.name);
      volume.size += extents_in(segment, "extent_count");
    }
    if (volume.layout != "linear" && volume.layout != "striped") {
      volume.problem = fmt::format("only LVM itself can read a {} volume", volume.layout);
      return volume;
    }
    try {
      std::vector<StripedSegment> segments;
      segments.reserve(section.sections.size());
      for (const Section& segment : section.sections) segments.push_back(map_segment(segment));
      if (segments.empty()) fail(EINVAL, "it has no segments");
      volume.range = join_segments(volume.name, std::move(segments));
    } catch (const Error& error) {
      volume.problem = error.what();
    }
    return volume;
  }

  StripedSegment map_segment(const Section& section) const {
    const uint64_t count = section.number("stripe_count", 1, kMaxStripes);
    const uint64_t size = extents_in(section, "extent_count");
    // The list has two values for each stripe: a physical volume, and the first extent on it.
    const std::vector<std::string_view>& areas = section.list("stripes");
    StripedSegment segment{.stripes = {}, .stripe_size = size};
    if (count > 1) {
      segment.stripe_size =
          section.number("stripe_size", kMinStripeSize / kSectorSize, UINT32_MAX) * kSectorSize;
    }
    if (size == 0 || size % (count * segment.stripe_size) != 0 || areas.size() != 2 * count)
      fail(EINVAL, "its stripes do not add up");
    for (size_t index = 0; index < areas.size(); index += 2)
      segment.stripes.push_back(map_stripe(areas[index], areas[index + 1], size / count));
    return segment;
  }

  DiskRange map_stripe(std::string_view member_name, std::string_view extent, uint64_t size) const {
    const auto member = members_.find(member_name);
    if (member == members_.end()) fail(EINVAL, "it is being moved, so only LVM itself can read it");
    if (!member->second.problem.empty()) fail(EINVAL, "{}", member->second.problem);
    const uint64_t start = parse_number(extent, 0, kMaxVolumeSize / extent_size_) * extent_size_;
    if (!fits(start, size, member->second.extents.size))
      fail(EINVAL, "it reaches past the end of its physical volume");
    return member->second.extents.subrange(start, size);
  }

  const std::vector<Section>& logical_volumes_;
  const uint64_t extent_size_;
  const std::string id_;
  VolumeGroup group_;
  uint64_t sector_size_ = kSectorSize;
  // The keys of these are the names in the metadata.
  std::map<std::string_view, Member> members_;
  std::map<std::string_view, std::string_view> special_layouts_;
  std::set<std::string_view> origins_;
};

}  // namespace

Task<> GroupFinder::add(Volume& volume) {
  Label label = co_await read_label(*volume.range);
  physical_volumes_.emplace(label.id, &volume);
  if (!label.problem.empty()) volume.problem = label.problem;
  for (std::string& text : label.texts) {
    try {
      keep_if_newer(std::move(text), volume);
    } catch (const Error& error) {
      note_damage(volume, error);
    }
  }
}

// The copies differ if the backup was made, or the guest crashed, while LVM was writing them.
void GroupFinder::keep_if_newer(std::string text, Volume& source) {
  const Section parsed = parse_text(text);
  const std::string id = id_of(group_in(parsed));
  const uint64_t sequence_number = group_in(parsed).number("seqno", 1, UINT32_MAX);
  if (!newest_.contains(id) && newest_.size() == kMaxGroups)
    fail(EINVAL, "there are more than {} volume groups", kMaxGroups);
  if (Metadata& kept = newest_[id]; sequence_number > kept.sequence_number)
    kept = {sequence_number, std::move(text), &source};
}

std::vector<VolumeGroup> GroupFinder::finish(std::vector<std::string> taken_names) const {
  std::vector<VolumeGroup> groups;
  for (const auto& [id, metadata] : newest_) {
    try {
      const Section parsed = parse_text(metadata.text);
      std::string name = checked_name(group_in(parsed).name);
      while (std::ranges::count(taken_names, name) != 0) name += "-" + id;
      taken_names.push_back(name);
      groups.push_back(GroupBuilder(group_in(parsed), name, physical_volumes_).build());
    } catch (const Error& error) {
      note_damage(*metadata.source, error);
    }
  }
  std::ranges::sort(groups, {}, &VolumeGroup::name);
  return groups;
}

}  // namespace diskport::lvm
