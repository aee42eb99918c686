#include "server/files/guest_system.h"

#include <gtest/gtest.h>
#include <rapidcheck/gtest.h>

#include "io/file/location.h"
#include "tests/unit/server/files/fake_guest.h"

namespace diskport {
namespace {

using test::FakeGuest;

bool mentions(const std::string& text, std::string_view part) {
  return text.find(part) != std::string::npos;
}

struct GuestSystemTest : testing::Test, FakeGuest {
  GuestSystemTest() {
    add_volume("drive-scsi0/p1", "ext4", {"UUID=aa-11"});
    add_volume("drive-scsi0/p5", "ext4",
               {"UUID=bb-22", "LABEL=my home", "PARTUUID=0a0b0c0d-05", "PARTLABEL=users"});
    add_volume("drive-scsi1", "xfs");
    add_volume("my-vg/my-lv", "ext4", {"LVM=VgLv"});
    for (const std::string volume : {"drive-scsi0/p5", "drive-scsi1", "my-vg/my-lv"})
      write(volume + "/file", volume);
    write("drive-scsi0/p1/home/file", "hidden");
  }

  void set_fstab(const std::string& lines) const {
    write("drive-scsi0/p1/etc/fstab", "UUID=aa-11 / ext4 defaults 0 1\n" + lines);
  }
};

TEST_F(GuestSystemTest, FollowsEachWayToNameADevice) {
  write("drive-scsi0/p1/etc/crypttab", "open UUID=bb-22 none luks\n");
  const std::map<std::string, std::vector<std::string>> names{
      {"drive-scsi0/p5",
       {"UUID=bb-22", "UUID=\"BB-22\"", "LABEL=my\\040home", "/dev/disk/by-label/my\\x20home",
        "/dev/disk/by-uuid/bb-22", "PARTUUID=0a0b0c0d-05", "PARTLABEL=users", "/dev/sda5",
        "/dev/vda5", "/dev/nvme0n1p5", "/dev/mapper/open",
        "/dev/disk/by-id/scsi-0QEMU_QEMU_HARDDISK_drive-scsi0-part5"}},
      {"drive-scsi1", {"/dev/sdb", "/dev/disk/by-id/scsi-0QEMU_QEMU_HARDDISK_drive-scsi1"}},
      {"my-vg/my-lv",
       {"/dev/my-vg/my-lv", "/dev/mapper/my--vg-my--lv", "/dev/disk/by-id/dm-uuid-LVM-VgLv"}}};
  for (const auto& [volume, devices] : names) {
    for (const std::string& device : devices) {
      set_fstab(device + " /home auto defaults 0 2\n");
      EXPECT_EQ(read("/home/file"), volume) << device;
    }
  }
}

TEST_F(GuestSystemTest, TakesAnFstabAsEditorsSaveIt) {
  write("drive-scsi0/p1/etc/fstab",
        "\xef\xbb\xbfUUID=bb-22\t/home/ ext4 rw\r\n\r\n # note\r\njunk\nUUID=aa-11 / ext4");
  EXPECT_EQ(read("/home/file"), "drive-scsi0/p5");
}

TEST_F(GuestSystemTest, NeverShowsWhatAMissingVolumeHides) {
  for (const std::string device : {"UUID=cc-33", "server:/export", "/dev/sdb5", "/dev/sda"}) {
    set_fstab(device + " /home auto nofail\n");
    EXPECT_TRUE(mentions(read("/home/file"), "/home: the guest mounts " + device + " there"))
        << device;
  }
  set_fstab("/dev/sr0 /home iso9660 noauto\ntmpfs /home tmpfs\n");
  EXPECT_EQ(read("/home/file"), "hidden");
}

TEST_F(GuestSystemTest, DoesNotGuessBetweenVolumes) {
  set_fstab("/dev/sdb /home xfs\n/dev/sdc /srv xfs\n");
  EXPECT_TRUE(mentions(read("/home/file"), "not known to be on these disks"));
  add_volume("drive-scsi2", "xfs");
  set_fstab("/dev/sdb /home xfs\n");
  EXPECT_TRUE(mentions(read("/home/file"), "may be drive-scsi1 or drive-scsi2"));
  MountOutcome& locked = add_volume("drive-scsi3", "crypto_LUKS", {"UUID=dd-44"});
  locked.is_mounted = false;
  locked.note = "it is encrypted";
  set_fstab("UUID=dd-44 /home xfs\n");
  EXPECT_TRUE(mentions(read("/home/file"), "it is encrypted"));
  write("drive-scsi0/p1/etc/fstab", "UUID=inside-luks / ext4\n");
  EXPECT_TRUE(mentions(read("/home/file"), "drive-scsi3 (not mounted: it is encrypted)"));
}

TEST_F(GuestSystemTest, FollowsBindMountsAndMountPointsBehindLinks) {
  link("drive-scsi0/p1/data", "var/data");
  write("drive-scsi0/p1/var/data/file", "hidden");
  write("drive-scsi1/users/file", "bound");
  set_fstab("/var/data/users /home none bind\nUUID=bb-22 /home/inner ext4\n/dev/sdb /data xfs\n");
  EXPECT_EQ(read("/home/file"), "bound");
  EXPECT_EQ(read("/home/inner/file"), "drive-scsi0/p5");
  EXPECT_EQ(read("/home/inner/../../var/data/file"), "drive-scsi1");
  const GuestSystem found = system();
  EXPECT_EQ(found.tree().names_in(found.tree().find("/home")),
            (std::vector<std::string>{"file", "inner"}));
}

TEST_F(GuestSystemTest, FollowsABindOfABindAndWhatIsBelowARecursiveOne) {
  write("drive-scsi0/p1/var/www/site/file", "hidden");
  write("drive-scsi1/www/site/file", "bound");
  set_fstab(
      "/var/www/site /site none bind\n/var /jail none rbind\n/home/www /var/www none "
      "bind\n/dev/sdb /home xfs\n");
  EXPECT_EQ(read("/site/file"), "bound");
  EXPECT_EQ(read("/jail/www/site/file"), "bound");
}

TEST_F(GuestSystemTest, TellsASystemFromItsCopyButNotFromAnother) {
  set_fstab("");
  write("drive-scsi1/etc/fstab", "UUID=aa-11 / ext4\n");
  EXPECT_EQ(read("/home/file"), "hidden");
  write("drive-scsi0/p5/etc/fstab", "UUID=bb-22 / ext4\n/dev/sdb /home xfs\n");
  EXPECT_TRUE(mentions(
      read("/file"), "several systems; choose with --volume among drive-scsi0/p1, drive-scsi0/p5"));
  EXPECT_EQ(read("/home/file", "drive-scsi0/p5"), "drive-scsi1");
}

TEST_F(GuestSystemTest, NeedsAChoiceWithoutASystemOrAReadableFstab) {
  EXPECT_TRUE(mentions(read("/file"),
                       "no system is found in it; choose with --volume among drive-scsi0/p1,"));
  EXPECT_EQ(read("file", "my-vg/my-lv"), "my-vg/my-lv");
  EXPECT_TRUE(mentions(read("file", "my-vg"), "it has no volume my-vg"));
  std::filesystem::create_directories(at("drive-scsi0/p1/etc"));
  ASSERT_EQ(mkfifo(at("drive-scsi0/p1/etc/fstab").c_str(), 0600), 0);
  EXPECT_TRUE(mentions(read("/home/file"), "/etc/fstab: it is not a file"));
  EXPECT_EQ(read("/home/file", "drive-scsi0/p1"), "hidden");
}

TEST(GuestSystem, FindsTheSubvolumesOfBtrfs) {
  FakeGuest guest;
  guest.add_volume("disk", "btrfs", {"UUID=1"});
  const std::string fstab =
      "UUID=1 / btrfs subvol=/@\nUUID=1 /home btrfs ssd,subvol=@home\nUUID=1 /srv btrfs "
      "subvolid=260";
  for (const std::string root : {"disk/@", "disk/@old"}) {
    guest.write(root + "/etc/fstab", fstab);
    guest.write(root + "/file", root);
  }
  guest.write("disk/@home/file", "home");
  guest.write(".default/disk/file", "default");
  EXPECT_EQ(guest.read("/file"), "disk/@");
  EXPECT_EQ(guest.read("/home/file"), "home");
  EXPECT_TRUE(mentions(guest.read("/srv/file"), "only a number"));
  EXPECT_EQ(guest.read("/file", "disk/@old"), "disk/@old");
  std::filesystem::remove_all(guest.at("disk/@"));
  guest.write(".default/disk/etc/fstab", "UUID=1 / btrfs defaults");
  EXPECT_EQ(guest.read("/file"), "default");
}

TEST(GuestSystem, TakesThePathsOfWindows) {
  FakeGuest guest;
  guest.add_volume("disk/p1", "ntfs");
  guest.add_volume("disk/p2", "ntfs");
  guest.write("disk/p1/Recovery/file", "recovery");
  guest.write("disk/p2/Users/Jörg/Q3 report.txt", "report");
  guest.link("disk/p2/Documents and Settings", guest.at("disk/p2/Users"));
  for (const char* path : {"C:/Users/Jörg/Q3 report.txt", R"(c:\users\JÖRG\q3 REPORT.txt)",
                           "/documents and settings/jörg/Q3 report.txt"})
    EXPECT_EQ(guest.read(path), "report") << path;
  guest.link("disk/p2/Users/OneDrive", "unsupported reparse tag 0x9000701a");
  EXPECT_TRUE(mentions(guest.read("C:/Users/OneDrive/file"), "ntfs-3g cannot read"));
  EXPECT_TRUE(mentions(guest.read("C:UsersJörg"), "single quotes"));
  EXPECT_TRUE(mentions(guest.read("D:/Recovery/file"), "--volume"));
  EXPECT_EQ(guest.read("D:/Recovery/file", "disk/p1"), "recovery");
}

std::string random_guest_path(const FakeGuest& guest) {
  const std::vector<std::string> pieces{
      "..", "..", ".", "", "a", "b", "c", "etc", "secret", "mounted", guest.on_host("secret")};
  return fmt::format("{}",
                     fmt::join(*rc::gen::resize(6, rc::gen::container<std::vector<std::string>>(
                                                       rc::gen::elementOf(pieces))),
                               "/"));
}

RC_GTEST_PROP(GuestSystem, NoLinkOrFstabLeadsToTheHost, ()) {
  FakeGuest guest;
  guest.add_volume("disk", *rc::gen::element<std::string>("btrfs", "ntfs"), {"UUID=1"});
  std::string fstab = "UUID=1 / btrfs\n";
  for (int line = 0; line < 3; ++line) {
    fstab += fmt::format("/{} /{} none bind\n", random_guest_path(guest), random_guest_path(guest));
    fstab += fmt::format("UUID=1 /{} btrfs subvol={}\n", random_guest_path(guest),
                         random_guest_path(guest));
  }
  fstab += *rc::gen::arbitrary<std::string>();
  for (const std::string top : {"disk/", ".default/disk/"}) {
    guest.write(top + "etc/fstab", fstab);
    for (const char* name : {"a", "b", "etc/c"})
      guest.link(top + name, random_guest_path(guest) + "/.");
  }
  const GuestSystem system = guest.system();
  for (int attempt = 0; attempt < 20; ++attempt) {
    std::string place;
    try {
      place = std::filesystem::read_symlink(
          path_of_descriptor(system.tree().find(random_guest_path(guest)).handle->get()));
    } catch (const Error&) {
      continue;
    }
    RC_ASSERT(is_below(place + "/x", guest.at("disk")) ||
              is_below(place + "/x", guest.at(".default/disk")));
  }
}

}  // namespace
}  // namespace diskport
