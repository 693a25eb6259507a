// Tells the server the reader's time zone, in which it then writes and reads all times.
{
  const zone = Intl.DateTimeFormat().resolvedOptions().timeZone;
  const cookie = "postern-zone=" + zone;
  const isSet = () => document.cookie.split("; ").includes(cookie);
  if (zone && !isSet()) {
    document.cookie = cookie + "; path=/; max-age=31536000; samesite=lax";
    const shown = document.documentElement.dataset.zone;
    // Only once, even if the server does not know the zone or cookies are off.
    if (shown && shown !== zone && isSet()) location.reload();
  }
}
