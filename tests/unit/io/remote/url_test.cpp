#include "io/remote/url.h"

#include <gtest/gtest.h>

#include "io/base/error.h"
#include "io/remote/storage_name.h"

namespace diskport::test {
namespace {

TEST(Url, IsTakenApartAndEncoded) {
  const Url url = Url::parse("HTTPS://an@na:p%40@Example.com:443/a b/%41?x=y#part");
  EXPECT_EQ(url.user_info, "an@na:p%40");
  EXPECT_EQ(url.name(), "https://example.com/a%20b/%41");
  EXPECT_EQ(url.target(), "https://example.com/a%20b/%41?x=y");
  EXPECT_EQ(Url::parse("http://[::1]:8080?a").target(), "http://[::1]:8080/?a");
  for (const char* bad : {"http://", "http://a b/", "http://a:b/c@d/", "http://a\\b/", "ftp://a/"})
    EXPECT_THROW(Url::parse(bad), Error) << bad;
}

TEST(StorageName, FormatsWithoutItsSecrets) {
  const auto shown = [](const char* name) { return fmt::format("{}", StorageName(name)); };
  EXPECT_EQ(shown("https://a:b@c/d@e?sig=f"), "https://c/d@e");
  EXPECT_EQ(shown("http://a:b/c@d/e"), "http://d/e");
  EXPECT_EQ(shown("s3://a:b/c@d/e"), "s3://d/e");
  EXPECT_EQ(shown("ftp://a:b@c/d"), "ftp://c/d");
  EXPECT_EQ(shown("rbd:a/b:key=c"), "rbd:a/b");
  for (const char* kept : {"nbd+unix:///@a?socket=b", "nbd://[::1]:1/@a", "nbds://a@b:1/@c",
                           "s3://a/b:?c@d", "rbd:a/b@c:id=d", "a:b@c?d"})
    EXPECT_EQ(shown(kept), kept);
}

TEST(Url, IsAllowedOnlyIfItStaysWithinAPrefix) {
  const std::vector<std::string> prefixes{"https://a.example", "http://b/in/", "s3://bucket"};
  for (const char* url :
       {"https://a.example/x", "http://b/in/x..y", "http://b/in/x?to=/../", "s3://bucket/k"})
    EXPECT_TRUE(is_allowed_url(url, prefixes)) << url;
  for (const char* url :
       {"https://a.example.net/x", "https://a.example@c/x", "https://a.example:8/x", "http://b/inn",
        "s3://bucket2/k", "http://b/in/../x", "http://b/in/%2E%2e%2fx", "http://b/in/..\\x",
        "http://b/in/..;/x", "s3://bucket/?/../k"})
    EXPECT_FALSE(is_allowed_url(url, prefixes)) << url;
}

TEST(Url, ARelativeNameCannotLeaveTheServer) {
  EXPECT_EQ(path_relative_to("/a/b/top", "./c//../../d"), "/a/d");
  EXPECT_THROW(path_relative_to("/a/top", "../../d"), Error);
  EXPECT_THROW(path_relative_to("/a/top", "/a/d"), Error);
}

}  // namespace
}  // namespace diskport::test
